//! A loopback port that behaves like a server far away.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

/// Relays to `server`. Each byte takes half a round trip, and a new connection first waits a whole one,
/// as it would for TCP's handshake.
pub(crate) fn relay(server: SocketAddr, round_trip: Duration) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    thread::spawn(move || -> io::Result<()> {
        for client in listener.incoming() {
            let established = Instant::now() + round_trip;
            let (client, server) = (client?, TcpStream::connect(server)?);
            carry(&client, &server, established, round_trip / 2)?;
            carry(&server, &client, established, round_trip / 2)?;
        }
        Ok(())
    });
    Ok(address)
}

fn carry(
    from: &TcpStream,
    to: &TcpStream,
    established: Instant,
    delay: Duration,
) -> io::Result<()> {
    let (mut from, mut to) = (from.try_clone()?, to.try_clone()?);
    to.set_nodelay(true)?;
    let (sender, under_way) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = [0; 16 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let due = Instant::now().max(established) + delay;
            sender.send((due, buffer[..length].to_vec())).ok();
        }
    });
    thread::spawn(move || {
        for (due, bytes) in under_way {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)?;
        }
        to.shutdown(Shutdown::Write)
    });
    Ok(())
}
