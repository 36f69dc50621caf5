//! A complete gateway for QEMU's `mps2-an385`, a Cortex-M3 with Ethernet. See `docs/firmware.md`.

#![no_std]
#![no_main]

mod board;

use adapter_embassy::{Buffers, Event, Gateway, GatewayConfig, Guard, SynFilter, table_words};
use embassy_executor::{SpawnError, Spawner, task};
use embassy_net::{Ipv4Address, Ipv4Cidr, Runner, Stack, StackResources, StaticConfigV4};
use embassy_time::Timer;
use static_cell::{ConstStaticCell, StaticCell};

use crate::board::{Ethernet, console, halt};

/// `guard.toml`, as `build.rs` compiled it.
static POLICY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/policy.image"));

const SOCKETS: usize = 7;
const HEAD_BYTES: usize = 4096;
const RELAY_BYTES: usize = 640;
const TABLE_ENTRIES: usize = 256;

// QEMU's user network. It hands connections to ORIGIN to the `demo-origin` script.
const MAC_ADDRESS: [u8; 6] = [0x02, 0, 0, 0, 0, 1];
const ADDRESS: Ipv4Cidr = Ipv4Cidr::new(Ipv4Address::new(10, 0, 2, 15), 24);
const ROUTER: Ipv4Address = Ipv4Address::new(10, 0, 2, 2);
const ORIGIN: (Ipv4Address, u16) = (Ipv4Address::new(10, 0, 2, 100), 80);

type Driver = SynFilter<'static, Ethernet>;

#[cortex_m_rt::entry]
fn main() -> ! {
    board::init();
    board::run(|spawner| start(spawner).unwrap_or_else(|_| halt("a task was started twice")))
}

// Each step of the start has a frame of its own, or its temporaries would stay on the stack for good.
#[inline(never)]
fn start(spawner: Spawner) -> Result<(), SpawnError> {
    let (guard_entropy, network_seed) = board::entropy();
    let guard = make_guard(&guard_entropy);
    let (stack, runner) = make_network(guard, network_seed);
    spawner.spawn(network_task(runner)?);
    spawner.spawn(gateway_task(guard, stack)?);
    spawner.spawn(stack_task()?);
    console::line(format_args!("listening on port 80"));
    Ok(())
}

#[inline(never)]
fn make_guard(entropy: &[u8; 32]) -> &'static Guard<'static> {
    static TABLE: ConstStaticCell<[u64; table_words(TABLE_ENTRIES)]> = ConstStaticCell::new([0; _]);
    static GUARD: StaticCell<Guard<'static>> = StaticCell::new();
    match Guard::new(POLICY, TABLE.take(), entropy) {
        Ok(guard) => GUARD.init(guard.with_observer(log)),
        Err(_) => halt("the policy image does not load"),
    }
}

#[inline(never)]
fn make_network(guard: &'static Guard<'static>, seed: u64) -> (Stack<'static>, Runner<'static, Driver>) {
    static RESOURCES: ConstStaticCell<StackResources<{ 2 * SOCKETS }>> =
        ConstStaticCell::new(StackResources::new());
    let address = StaticConfigV4 { address: ADDRESS, gateway: Some(ROUTER), dns_servers: Default::default() };
    let driver = SynFilter::new(Ethernet::new(MAC_ADDRESS), guard);
    embassy_net::new(driver, embassy_net::Config::ipv4_static(address), RESOURCES.take(), seed)
}

fn log(event: &Event<'_>) {
    let note = if event.observed { " (observed)" } else { "" };
    console::line(format_args!(
        "client={} rule={} action={}{note}",
        event.client,
        event.rule,
        event.action.as_str()
    ));
}

#[task]
async fn network_task(mut runner: Runner<'static, Driver>) -> ! {
    runner.run().await
}

#[task]
async fn gateway_task(guard: &'static Guard<'static>, stack: Stack<'static>) -> ! {
    static BUFFERS: ConstStaticCell<Buffers<SOCKETS, HEAD_BYTES, RELAY_BYTES>> =
        ConstStaticCell::new(Buffers::new());
    let gateway = Gateway::new(guard, GatewayConfig::new(80, ORIGIN), stack);
    gateway.unwrap_or_else(|_| halt("the gateway's settings are invalid")).run(BUFFERS.take()).await
}

/// Prints the stack's high-water mark whenever it has risen.
#[task]
async fn stack_task() -> ! {
    let mut reported = 0;
    loop {
        let used = board::stack_high_water();
        if used > reported {
            console::line(format_args!("stack high water: {used} bytes"));
            reported = used;
        }
        Timer::after_millis(250).await;
    }
}
