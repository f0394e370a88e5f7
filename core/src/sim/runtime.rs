//! The model's clock, names and sockets, as a client sees them.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};
use std::{io, pin::Pin};

use futures_io::{AsyncRead, AsyncWrite};

use super::Sim;
use super::model::{Event, LinkId, Stamp, World};
use crate::handle::{BoxFuture, Runtime, Socket, TcpOptions};

/// How long TCP waits before it repeats an unanswered SYN.
const SYN_RETRY: Duration = Duration::from_secs(1);

impl Runtime for Sim {
    fn spawn(&self, task: BoxFuture<()>) -> io::Result<()> {
        self.shared.executor.spawn(task);
        Ok(())
    }

    fn spawn_driver(&self, mut driver: BoxFuture<()>) -> io::Result<()> {
        let (sim, mut pause) = (self.clone(), None);
        Runtime::spawn(
            self,
            Box::pin(poll_fn(move |cx| {
                if let Some(until) = sim.with(|world| world.stopped.get(&sim.host).copied()) {
                    ready!(Pin::new(pause.insert(Sleep::until(&sim, until))).poll(cx));
                }
                driver.as_mut().poll(cx)
            })),
        )
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        Box::pin(Sleep::until(self, deadline.saturating_duration_since(self.shared.origin)))
    }

    fn resolve(&self, host: &str, port: u16) -> BoxFuture<io::Result<Vec<SocketAddr>>> {
        let (sim, host) = (self.clone(), host.to_owned());
        Box::pin(async move {
            sim.travel().await;
            let found = sim.with(|world| world.fleet.resolve(&host, world.env.clock.now()));
            if found.is_empty() {
                return Err(io::Error::new(io::ErrorKind::NotFound, "no such simulated host"));
            }
            Ok(found.into_iter().map(|ip| SocketAddr::new(ip, port)).collect())
        })
    }

    fn connect_tcp(
        &self,
        address: SocketAddr,
        options: TcpOptions,
    ) -> BoxFuture<io::Result<Socket>> {
        let sim = self.clone();
        let probing = options.keepalive_interval * options.keepalive_probes;
        let keepalive = options.keepalive.map(|idle| idle + probing);
        Box::pin(async move {
            sim.with(|world| world.env.log.dial(world.env.clock.stamp(), sim.host, address));
            loop {
                sim.travel().await;
                match sim.with(|world| world.accept(sim.host, address)) {
                    Poll::Ready(link) => {
                        let link = link?;
                        sim.with(|world| world.net.set_keepalive(link, keepalive));
                        return Ok(Socket::new(Stream { link, sim }));
                    }
                    Poll::Pending => sim.sleep(SYN_RETRY).await,
                }
            }
        })
    }

    fn now(&self) -> Instant {
        self.shared.origin + self.with(World::read_clock)
    }

    fn seed(&self) -> u64 {
        self.with(|world| world.env.rng.u64(..))
    }
}

impl Sim {
    /// Waits for as long as a packet takes to get there and back.
    fn travel(&self) -> Sleep {
        let trip = self.with(|world| 2 * world.env.latency());
        Sleep::until(self, self.elapsed() + trip)
    }
}

pub(super) struct Sleep {
    sim: Sim,
    deadline: Duration,
    booking: Option<Stamp>,
}

impl Sleep {
    pub(super) fn until(sim: &Sim, deadline: Duration) -> Self {
        Self { sim: sim.clone(), deadline, booking: None }
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { sim, deadline, booking } = self.get_mut();
        sim.with(|world| {
            let clock = &mut world.env.clock;
            if clock.now() >= *deadline {
                return Poll::Ready(());
            }
            let booking = *booking.get_or_insert_with(|| clock.stamp_at(*deadline));
            clock.book(booking, Event::Wake(cx.waker().clone()));
            Poll::Pending
        })
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(booking) = self.booking {
            self.sim.with(|world| world.env.clock.cancel(booking));
        }
    }
}

struct Stream {
    sim: Sim,
    link: LinkId,
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.sim.with(|world| world.net.read(&mut world.env, self.link, buffer, cx.waker()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.sim.with(|world| world.net.write(&mut world.env, self.link, bytes, cx.waker()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.sim.with(|world| world.net.close(&mut world.env, self.link));
        Poll::Ready(Ok(()))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.sim.with(|world| world.net.close(&mut world.env, self.link));
    }
}
