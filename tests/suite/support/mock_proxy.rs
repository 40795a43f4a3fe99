//! A proxy on loopback that speaks SOCKS5 and HTTP's `CONNECT`. It takes every host to be this machine.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

pub struct MockProxy {
    pub address: String,
    hosts: Arc<Mutex<Vec<String>>>,
}

impl MockProxy {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), hosts: Arc::default() };
        let hosts = Arc::clone(&proxy.hosts);
        std::thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let mut first = [0];
                client.peek(&mut first).unwrap();
                let (host, port) =
                    if first == [5] { greet_socks(&mut client) } else { greet_http(&mut client) };
                hosts.lock().unwrap().push(host);
                let server = TcpStream::connect(("127.0.0.1", port)).unwrap();
                relay(client.try_clone().unwrap(), server.try_clone().unwrap());
                relay(server, client);
            }
        });
        proxy
    }

    /// Those that clients have asked for.
    pub fn hosts(&self) -> Vec<String> {
        self.hosts.lock().unwrap().clone()
    }
}

fn relay(mut from: TcpStream, mut to: TcpStream) {
    std::thread::spawn(move || {
        let _ = io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Write);
    });
}

fn take(client: &mut TcpStream, count: u8) -> Vec<u8> {
    let mut bytes = vec![0; count.into()];
    client.read_exact(&mut bytes).unwrap();
    bytes
}

/// As in RFC 1928.
fn greet_socks(client: &mut TcpStream) -> (String, u16) {
    const DOMAIN_NAME: u8 = 3;
    let methods = take(client, 2)[1];
    take(client, methods);
    client.write_all(&[5, 0]).unwrap();
    let length = if take(client, 4)[3] == DOMAIN_NAME { take(client, 1)[0] } else { 4 };
    let (host, port) = (take(client, length), take(client, 2));
    client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).unwrap();
    (String::from_utf8_lossy(&host).into(), u16::from_be_bytes([port[0], port[1]]))
}

fn greet_http(client: &mut TcpStream) -> (String, u16) {
    let lines: Vec<_> =
        BufReader::new(&*client).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
    let (host, port) = lines[0].split(' ').nth(1).unwrap().rsplit_once(':').unwrap();
    (host.into(), port.parse().unwrap())
}
