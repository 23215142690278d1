//! Traces, scenarios and configurations as people save them, and as they get them wrong.

use std::io::{Cursor, Write};

use tenure::config::Document;
use tenure::simulate::{Scenario, Trace, TraceOptions};

use crate::support::{drain, path};

const CSV: &str = "time,key,op,size,ttl,cost,tenant\n1.5,apple,set,2048,60,250,shop\n2,pear,get,7,0,,shop\n4,apple,delete,0,0,,web\n";

fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<String>, String> {
    let requests = Trace::new(
        "trace".into(),
        Cursor::new(bytes.into()),
        &TraceOptions::default(),
    )
    .and_then(|mut trace| drain(&mut trace));
    let show = |r: &tenure::simulate::Request| {
        format!(
            "{} {} {:?} {} {} {:?} {}",
            r.micros,
            r.key.escape_ascii(),
            r.op,
            r.size,
            r.ttl,
            r.cost,
            r.tenant
        )
    };
    requests
        .map(|requests| requests.iter().map(show).collect())
        .map_err(|error| format!("{error:#}"))
}

fn saved(text: &str) -> Vec<Vec<u8>> {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let marked = format!("\u{feff}{text}");
    let plain = [
        marked.clone(),
        text.replace('\n', "\r\n"),
        text.replace('\n', "\r"),
        text.replace('\n', "\n\n"),
        text.trim_end().into(),
    ];
    plain
        .map(String::into_bytes)
        .into_iter()
        .chain([
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
        ])
        .collect()
}

#[test]
fn a_csv_reads_the_same_however_it_is_saved() {
    let clean = [
        "0 apple Write 2048 60 Some(250) shop",
        "500000 pear Read 7 0 None shop",
        "2500000 apple Delete 0 0 None web",
    ];
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(CSV.as_bytes()).unwrap();
    let zstd = |text: &str| zstd::encode_all(text.as_bytes(), 1).unwrap();
    let typed = [
        CSV.replace(',', ";").replace("1.5", "1,5"),
        CSV.replace(',', "\t"),
        CSV.replace(',', " , "),
        CSV.replace("time,key,op", "Time,KEY,\"op\"")
            .replace("set", "SET")
            .replace("2048", "2 KiB"),
        format!("Requests of Monday\n\n{CSV},,,,,,\n"),
    ];
    let compressed = [
        gzip.finish().unwrap(),
        [zstd(&CSV[..50]), zstd(&CSV[50..])].concat(),
    ];
    for variant in saved(CSV)
        .into_iter()
        .chain(typed.map(String::into_bytes))
        .chain(compressed)
    {
        assert_eq!(
            read(variant.clone()).unwrap(),
            clean,
            "{}",
            variant.escape_ascii()
        );
    }
}

#[test]
fn a_zstd_file_that_does_not_match_its_checksum_is_refused() {
    let mut encoder = zstd::Encoder::new(Vec::new(), -100).unwrap();
    encoder.include_checksum(true).unwrap();
    encoder.write_all(CSV.as_bytes()).unwrap();
    let mut file = encoder.finish().unwrap();
    assert!(read(file.clone()).is_ok());
    let apple = file.windows(5).position(|word| word == b"apple").unwrap();
    file[apple] = b'A';
    let error = format!("{:#}", read(file).unwrap_err());
    assert!(error.contains("checksum"), "{error}");
}

#[test]
fn a_files_earlier_decimals_tell_what_separates_its_thousands() {
    let clean = ["0 a Read 7 0 None ", "734000 b Read 1200 3600 Some(2000) "];
    for text in [
        "time;key;size;ttl;cost\n0,5;a;7;;\n1,234;b;1.200;3.600;2.000,0\n",
        "time;key;size;ttl;cost\n0.5;a;7;;\n1.234;b;1,200;3,600;2,000.0\n",
        "time;key;size;ttl;cost\n0.5;a;7;;\n1.234;b;1200;3600;2.000,0\n",
        "time,key,size,ttl,cost\n0.5,a,7,,\n1.234,b,\"1,200\",3600,2000\n",
    ] {
        assert_eq!(read(text).unwrap(), clean, "{text}");
    }
}

#[test]
fn a_stray_zero_byte_does_not_make_text_binary() {
    let text = format!("key,size\na\0b,12\n{}", "a,1\n".repeat(20));
    assert_eq!(text.len() % 24, 0, "it would pass for whole records");
    assert_eq!(
        read(text).unwrap()[..2],
        ["0 a\\x00b Read 12 0 None ", "100 a Read 1 0 None "]
    );
}

#[test]
fn the_other_formats_are_detected() {
    assert_eq!(
        read("3,k:1,3,50,7,get,0,\n").unwrap(),
        ["0 k:1 Read 50 0 None "]
    );
    for variant in saved("a\nb\n") {
        assert_eq!(
            read(variant).unwrap(),
            ["0 a Read 100 0 None ", "100 b Read 100 0 None "]
        );
    }
    assert_eq!(
        read("3,k:1,10,50,7,get,0\n4,k:2,3,9,7,add,30\n").unwrap(),
        ["0 k:1 Read 57 0 None ", "1000000 k:2 Add 9 30 None "]
    );
    let record = |time: u32, id: u64, size: u32| {
        [
            &time.to_le_bytes()[..],
            &id.to_le_bytes(),
            &size.to_le_bytes(),
            &[0xff; 8],
        ]
        .concat()
    };
    assert_eq!(
        read([record(9, 42, 512), record(11, 7, 64)].concat()).unwrap(),
        ["0 42 Read 512 0 None ", "2000000 7 Read 64 0 None "]
    );
    assert!(
        read(&[record(9, 42, 512), record(11, 7, 64)].concat()[..40])
            .unwrap_err()
            .contains("record 2: it has only 16")
    );
}

#[test]
fn a_bad_trace_is_refused_with_its_line_and_the_cause() {
    let long = format!("key\n{}\n", "k".repeat(251));
    let cases = [
        (
            "key,size\na,1\nb,big\n",
            "line 3: size: \"big\" is not a size",
        ),
        ("key,size\na\n", "line 2: it has 1 fields"),
        ("key,size\na,1,2\n", "line 2: it has 3 fields"),
        ("key,op\na,fetch\n", "line 2: op: \"fetch\""),
        ("key;size\na;1,024\n", "ambiguous"),
        (
            "key,size\na,1.024\n",
            "size: the point in \"1.024\" is ambiguous",
        ),
        (
            "key;ttl\na;3.600\n",
            "ttl: the point in \"3.600\" is ambiguous",
        ),
        ("key,size\n\"a,1\n", "line 2: it has a quote"),
        ("id,size\n1,2\n", "line 1: \"id,size\" is not a header"),
        ("a\ntwo words\n", "line 2"),
        (&long, "line 2: a key must have 1 to 250 bytes"),
        ("\n", "no requests"),
    ];
    for (text, cause) in cases {
        assert!(read(text).unwrap_err().contains(cause), "{:?}", read(text));
    }
}

#[test]
fn a_configuration_reads_the_same_however_it_is_saved() {
    let (folder, text) = (
        tempfile::tempdir().unwrap(),
        "memory = '1GiB'\n[tenants.Shop]\nprefix = 'Shop:'\nreserved = '256MiB'\npolicy = 'slru'\n",
    );
    let typed =
        "Memory = '1 gb'\n[Tenants.Shop]\nPREFIX = 'Shop:'\nreserved = '0,25g'\nPolicy = 'SLRU'\n";
    for variant in saved(text).into_iter().chain([typed.into()]) {
        std::fs::write(folder.path().join("c.toml"), variant).unwrap();
        let config = Document {
            file: Some(folder.path().join("c.toml")),
            ..Document::default()
        }
        .config()
        .unwrap();
        let shop = &config.tenants["Shop"];
        assert_eq!(
            (
                config.memory,
                shop.prefixes.first().map(String::as_str),
                shop.reserved,
                shop.policy.label.as_str()
            ),
            (1 << 30, Some("Shop:"), 1 << 28, "slru")
        );
    }
}

#[test]
fn every_example_scenario_reads_and_a_bad_one_names_its_key_or_line() {
    for entry in std::fs::read_dir(path("examples/scenarios")).unwrap() {
        Scenario::read(&entry.unwrap().path())
            .unwrap()
            .config(None)
            .unwrap();
    }
    let folder = tempfile::tempdir().unwrap();
    let cases = [
        (
            "duration = 5\n[tenants.a.traffic]\nrate = 1\nalfa = 1",
            "line 4: tenants.a.traffic.alfa: unknown key",
        ),
        (
            "duration = 5\n[tenants.a.traffic]\nrate = 1\nsize = '9..1'",
            "line 4: tenants.a.traffic.size",
        ),
        (
            "duration = 5\n[tenants.a.traffic]\nkeys = 1",
            "tenants.a.traffic.rate",
        ),
        ("duration = 5\nseed = \n", "line 2"),
        ("duration =\u{a0}5\n", "no-break"),
        ("duration = “5s”\n", "curly quotes"),
        ("```toml\nduration = 5\n```\n", "Markdown fence"),
    ];
    for (text, cause) in cases {
        std::fs::write(folder.path().join("s.toml"), text).unwrap();
        let error = format!(
            "{:#}",
            Scenario::read(&folder.path().join("s.toml")).err().unwrap()
        );
        assert!(error.contains("s.toml") && error.contains(cause), "{error}");
    }
}
