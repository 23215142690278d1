//! The three protocols, in brief.

use crate::support::{Client, Server, value};

/// Sends each request, and expects exactly its reply.
fn converse(client: &mut Client, exchanges: &[(&str, &str)]) {
    for (request, reply) in exchanges {
        client.send(format!("{request}\r\nmn\r\n").as_bytes());
        let lines: Vec<_> = std::iter::repeat_with(|| client.line())
            .take_while(|line| line != "MN")
            .collect();
        assert_eq!(lines.join("\r\n"), *reply, "{request:?}");
    }
}

#[test]
fn text_commands_get_memcacheds_replies() {
    let exchanges = [
        ("set a 7 0 2\r\nhi", "STORED"),
        ("add a 0 0 1\r\nx", "NOT_STORED"),
        ("replace b 0 0 1\r\nx", "NOT_STORED"),
        ("append a 0 0 1\r\n!", "STORED"),
        ("prepend a 0 0 1 noreply\r\n>", ""),
        ("get b a", "VALUE a 7 4\r\n>hi!\r\nEND"),
        (
            "incr a 1",
            "CLIENT_ERROR cannot increment or decrement non-numeric value",
        ),
        ("set n 0 0 20\r\n18446744073709551615", "STORED"),
        ("incr n 3", "2"),
        ("decr n 5", "0"),
        ("cas b 0 0 1 1\r\nx", "NOT_FOUND"),
        ("touch a -1", "TOUCHED"),
        ("delete a", "NOT_FOUND"),
        ("flush_all", "OK"),
        ("get n", "END"),
        ("nonsense", "ERROR"),
    ];
    converse(&mut Server::start("").client(), &exchanges);
}

#[test]
fn meta_commands_let_one_client_refresh_a_stale_item() {
    let exchanges = [
        ("mg a v", "EN"),
        ("mg a v q", ""),
        ("ms a 2 F5 T0\r\nhi", "HD"),
        ("mg a s f t k O9 v", "VA 2 s2 f5 t-1 ka O9\r\nhi"),
        ("mg YQ== b v", "VA 2\r\nhi"),
        ("md a I", "HD"),
        ("mg a", "HD X W"),
        ("mg a", "HD Z X"),
        ("ms a 3\r\nnew", "HD"),
        ("mg a v", "VA 3\r\nnew"),
        ("ma n N0 J10 v", "VA 2\r\n10"),
        ("ma n MD D3 v", "VA 1\r\n7"),
        ("md n", "HD"),
        ("md n", "NF"),
    ];
    converse(&mut Server::start("").client(), &exchanges);
}

/// Returns the status, the CAS value and the body.
fn binary(
    client: &mut Client,
    opcode: u8,
    cas: u64,
    [extras, key, value]: [&[u8]; 3],
) -> (u8, u64, Vec<u8>) {
    let body = [extras, key, value].concat();
    let start = [
        0x80,
        opcode,
        0,
        key.len() as u8,
        extras.len() as u8,
        0,
        0,
        0,
    ];
    client.send(
        &[
            &start[..],
            &(body.len() as u32).to_be_bytes(),
            b"mine",
            &cas.to_be_bytes(),
            &body,
        ]
        .concat(),
    );
    let header = client.bytes(24);
    assert_eq!(
        (header[0], header[1], &header[12..16]),
        (0x81, opcode, &b"mine"[..])
    );
    let body = client.bytes(u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize);
    (
        header[7],
        u64::from_be_bytes(header[16..].try_into().unwrap()),
        body,
    )
}

#[test]
fn binary_and_text_clients_see_the_same_items() {
    const GET: u8 = 0;
    const SET: u8 = 1;
    const DELETE: u8 = 4;
    let server = Server::start("");
    let (client, flags_and_ttl) = (&mut server.client(), &[0, 0, 0, 9, 0, 0, 0, 0]);
    let (status, cas, _) = binary(client, SET, 0, [flags_and_ttl, b"a", b"hi"]);
    assert_eq!(status, 0);
    assert_eq!(
        binary(client, GET, 0, [b"", b"a", b""]),
        (0, cas, b"\0\0\0\x09hi".to_vec())
    );
    converse(
        &mut server.client(),
        &[("gets a", &format!("VALUE a 9 2 {cas}\r\nhi\r\nEND"))],
    );
    assert_eq!(
        binary(client, SET, cas + 1, [flags_and_ttl, b"a", b"no"]).0,
        2
    );
    assert_eq!(binary(client, DELETE, 0, [b"", b"a", b""]).0, 0);
    assert_eq!(binary(client, GET, 0, [b"", b"a", b""]).0, 1);
}

#[test]
fn a_refused_value_is_not_run_as_commands() {
    let server = Server::start("");
    let mut client = server.client();
    client.set("kept", b"yes");
    client.set("large", b"old");
    let commands = b"delete kept\r\n".repeat(100_000);
    let reply = client.store(&format!("set large 0 0 {}", commands.len()), &commands[..]);
    assert_eq!(reply, "SERVER_ERROR object too large for cache");
    assert_eq!(client.get("kept").unwrap(), b"yes");
    assert_eq!(
        client.get("large"),
        None,
        "a failed set must not leave the old value"
    );
}

#[test]
fn requests_survive_being_split_at_any_byte() {
    let server = Server::start("");
    let (mut client, value) = (server.client(), value("a", 1, 40));
    for byte in [&b"set a 0 0 40\r\n"[..], &value, b"\r\n"].concat() {
        client.send(&[byte]);
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    assert_eq!(client.line(), "STORED");
    assert_eq!(client.get("a"), Some(value));
}
