//! Traces in the formats in which they are published: each is read rightly, or refused.

use std::io::Cursor;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tenure::simulate::{Format, Request, Trace, TraceOptions};

use crate::support::drain;

fn open(name: &str, bytes: impl Into<Vec<u8>>, options: &TraceOptions) -> anyhow::Result<Trace> {
    Trace::new(name.into(), Cursor::new(bytes.into()), options)
}

/// Each request as its microsecond, key, operation, size and TTL.
fn read_with(
    name: &str,
    bytes: impl Into<Vec<u8>>,
    options: &TraceOptions,
) -> Result<Vec<String>, String> {
    let show = |r: &Request| {
        let key = r.key.escape_ascii();
        format!("{} {key} {:?} {} {}", r.micros, r.op, r.size, r.ttl)
    };
    match open(name, bytes, options).and_then(|mut trace| drain(&mut trace)) {
        Ok(requests) => Ok(requests.iter().map(show).collect()),
        Err(error) => Err(format!("{error:#}")),
    }
}

fn read(name: &str, bytes: impl Into<Vec<u8>>) -> Vec<String> {
    read_with(name, bytes, &TraceOptions::default()).unwrap()
}

fn columns(choices: &[(&str, &str)]) -> TraceOptions {
    let own = |(ours, theirs): &(&str, &str)| (ours.to_string(), theirs.to_string());
    TraceOptions {
        columns: choices.iter().map(own).collect(),
        ..TraceOptions::default()
    }
}

fn format(format: Format) -> TraceOptions {
    TraceOptions {
        format: Some(format),
        ..TraceOptions::default()
    }
}

/// Little-endian fields, each a value and its bytes.
fn record(fields: &[(i64, usize)]) -> Vec<u8> {
    let bytes = |&(value, width): &(i64, usize)| value.to_le_bytes().into_iter().take(width);
    fields.iter().flat_map(bytes).collect()
}

fn lcs_header(version: i64) -> Vec<u8> {
    let magic = record(&[(0x1234_5678_9abc_def0, 8)]);
    let mut header = [&magic[..], &record(&[(version, 8)])].concat();
    header.resize(8192 - magic.len(), 0);
    [header, magic].concat()
}

#[test]
fn metas_leases_repeats_key_sizes_and_times_all_count() {
    let trace = "op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase,sub_usecase\n\
        100,ab,12,GET_LEASE,1,0,0,0,7,1\n\
        100,ab,12,SET_LEASE,1,50,0,90,7,1\n\
        102,ab,12,GET,3,50,3,0,7,1\n\
        103,ab,12,GET,0,50,0,0,7,1\n\
        104,ab,12,DELETE,1,0,0,0,7,1\n";
    assert_eq!(
        read("t", trace),
        [
            "0 ab Probe 10 0",
            "0 ab Write 60 90",
            "2000000 ab Read 60 90",
            "2000000 ab Read 60 90",
            "2000000 ab Read 60 90",
            "4000000 ab Delete 10 0"
        ]
    );
    // The files of 2022 have fewer columns, in another order, and no times.
    assert_eq!(
        read("t", "key,op,size,op_count,key_size\n9,GET,5,2,3\n"),
        ["0 9 Read 7 0", "100 9 Read 7 0"]
    );
}

#[test]
fn twitters_refills_and_increments_keep_the_ttl_of_their_key() {
    let trace = "0,k,1,9,1,set,60\n1,k,1,9,1,get,0\n2,other,5,9,1,get,0\n3,k,1,9,1,incr,0\n\
        4,k,1,9,1,set,5\n5,k,1,9,1,gets,0\n6,absent,6,0,1,get,0\n7,a,b,,c,6,9,1,get,0\n";
    assert_eq!(
        read("t", trace),
        [
            "0 k Write 9 60",
            "1000000 k Read 9 60",
            "2000000 other Read 9 0",
            "3000000 k Update 9 60",
            "4000000 k Write 9 5",
            "5000000 k Read 9 5",
            "6000000 absent Probe 0 0",
            "7000000 a,b,,c Read 9 0"
        ]
    );
    assert_eq!(read("t", "7,a,b,3,9,1,get,0\n"), ["0 a,b Read 9 0"]);
}

#[test]
fn wikimedias_three_generations_are_read() {
    let upload = "relative_unix\thashed_path_query\timage_type\tresponse_size\ttime_firstbyte\n\
        5\t-77\tjpeg\t900\t1.6E-4\n7\t12\tpng\t30\t0.2\n";
    assert_eq!(
        read("t", upload),
        ["0 -77 Read 900 0", "2000000 12 Read 30 0"]
    );
    let older = "hashed_host_and_path\turi_query\tcontent_type\tresponse_size\n\
        4\t\ttext/html\t10\n4\t?a=1\ttext/html\t20\n";
    assert_eq!(read("t", older), ["0 4, Read 10 0", "100 4,?a=1 Read 20 0"]);

    let long = "x".repeat(300);
    let requests = read(
        "t",
        format!(
            "1 1190146243.25 http://w/A,_B;c -\n2 1190146243.75 http://w/{long}1 -\n\
             3 1190146244.25 http://w/{long}2 save\n"
        ),
    );
    assert_eq!(requests[0], "0 http://w/A,_B;c Read 100 0");
    let keys: Vec<_> = requests
        .iter()
        .map(|r| r.split(' ').nth(1).unwrap())
        .collect();
    assert!(keys[1] != keys[2] && keys[1].len() == 250, "{keys:?}");

    assert_eq!(
        read("wiki2018.tr", "3 7 512 1\n4 8  64 0\n"),
        ["0 7 Read 512 0", "1000000 8 Read 64 0"]
    );
}

#[test]
fn a_request_to_a_disk_is_one_for_each_block() {
    let arc = "40 2 0 0\n7 1 0 1\n";
    let blocks = ["0 40 Read 100 0", "100 41 Read 100 0", "200 7 Read 100 0"];
    assert_eq!(read("P1.lis", arc), blocks);
    assert_eq!(read_with("t", arc, &format(Format::Arc)).unwrap(), blocks);

    let msr = "128166372000000000,web,0,Read,6144,4096,700\n\
        128166372010000000,web,1,Write,4096,4096,650\n128166372020000000,web,1,Read,0,0,1\n";
    assert_eq!(
        read("t", msr),
        [
            "0 web,0:1 Read 4096 0",
            "0 web,0:2 Read 4096 0",
            "1000000 web,1:1 Write 4096 0"
        ]
    );
}

#[test]
fn each_of_libcachesims_layouts_gives_its_fields() {
    let (time, id, next) = ((9, 4), (42, 8), (-1, 8));
    let (set, namespace) = (3, (5, 2));
    let sizes = ((10 << 22) + 500, 4);
    let op_and_ttl = ((set << 24) + 60, 4);
    let lcs_3 = record(&[time, id, (508, 8), (set + (5 << 8), 4), (60, 4), next]);
    let cases = [
        (
            "a.oracleGeneralOpNS.bin",
            record(&[time, id, (508, 4), (set, 1), namespace, next]),
            0,
        ),
        (
            "a.oracleSysTwrNS",
            record(&[
                time,
                id,
                (10, 2),
                (500, 4),
                (set, 2),
                namespace,
                (60, 4),
                next,
            ]),
            60,
        ),
        ("a.twr.bin", record(&[time, id, sizes, op_and_ttl]), 60),
        (
            "a.twrNS.bin",
            record(&[time, id, sizes, op_and_ttl, namespace]),
            60,
        ),
        (
            "a",
            [lcs_header(2), record(&[time, id, (508, 4), (set, 4), next])].concat(),
            0,
        ),
        (
            "a.oracleGeneral.lcs",
            [lcs_header(3), lcs_3.clone()].concat(),
            60,
        ),
        ("a", [lcs_header(5), lcs_3, vec![7; 8]].concat(), 60),
        (
            "a",
            record(&[(1, 4), (508, 4), (1, 4), (0x2a, 2), (0x100, 2), id, (9, 8)]),
            0,
        ),
        (
            "a",
            record(&[
                (0x2a, 2),
                (0x200, 2),
                (1, 4),
                (508, 4),
                (1, 4),
                id,
                (9, 8),
                (1, 8),
            ]),
            0,
        ),
    ];
    for (name, bytes, ttl) in cases {
        assert_eq!(
            read(name, bytes),
            [format!("0 42 Write 508 {ttl}")],
            "{name}"
        );
    }
}

#[test]
fn no_other_binary_file_passes_for_oracle_general() {
    let mut random = SmallRng::seed_from_u64(1);
    let mut files = vec![(0..2400).map(|_| random.random()).collect::<Vec<u8>>()];
    for width in [2, 4, 8] {
        let keys: [&mut dyn FnMut(i64) -> i64; 3] = [
            &mut |number| 5000 + number,
            &mut |number| 5000 + number * 37 % 50,
            &mut |_| random.random_range(0..1 << 15),
        ];
        for key in keys {
            files.push((0..600).flat_map(|n| record(&[(key(n), width)])).collect());
        }
    }
    for extra_bytes in 1..8 {
        let longer =
            |n: i64| record(&[(n / 9, 4), (n % 50, 8), (512, 4), (1, extra_bytes), (-1, 8)]);
        files.push((0..600).flat_map(longer).collect());
    }
    for (number, file) in files.into_iter().enumerate() {
        let outcome = read_with("t", file, &TraceOptions::default());
        assert!(outcome.is_err(), "file {number}: {outcome:?}");
    }
}

#[test]
fn columns_can_be_taken_by_number_with_a_header_or_without() {
    let options = columns(&[("key", "2"), ("size", "3"), ("time", "1")]);
    let requests = ["0 a Read 2 0", "3000000 2 Read 70 0"];
    for text in [
        "5,a,2,x\n8,2,70,y\n",
        "5 a 2 x\n8   2 70 y\n",
        "# when, what, bytes, who\n5;a;2;x\n8;2;70;y\n",
        "when,what,bytes,who\n5,a,2,x\n8,2,70,y\n",
    ] {
        assert_eq!(read_with("t", text, &options).unwrap(), requests, "{text}");
    }
    let swapped = columns(&[("key", "size"), ("size", "key")]);
    assert_eq!(
        read_with("t", "key,size\n1,2\n", &swapped).unwrap(),
        ["0 2 Read 1 0"]
    );
}

#[test]
fn a_header_is_told_from_a_request_and_from_a_title() {
    let second = columns(&[("key", "2")]);
    let first = columns(&[("key", "1")]);
    let cases = [
        ("op,key\nget,a\n", &second),
        ("op,id,size\nget,a,100\n", &second),
        ("sep=;\n1;a\n", &second),
        ("My key trace\nkey,size\na,100\n", &columns(&[])),
        ("Cache key\na\n", &columns(&[("key", "Cache key")])),
        ("key size\na 100\n", &columns(&[])),
        ("key,op,op_count\na,get,0\n", &columns(&[])),
    ];
    for (text, options) in cases {
        assert_eq!(
            read_with("t", text, options).unwrap(),
            ["0 a Read 100 0"],
            "{text}"
        );
    }
    assert_eq!(
        read_with("t", "op,id,size\nset,a,7\n", &second).unwrap(),
        ["0 a Write 7 0"]
    );
    for text in ["a,\nb,10\n", "a,-\nb,10\n"] {
        assert_eq!(read_with("t", text, &first).unwrap().len(), 2, "{text}");
    }
    let total = "key,op,size,op_count,key_size\nTotal,,134232,240,2400\n";
    let error = read_with("t", total, &columns(&[])).unwrap_err();
    assert!(error.contains("line 2: op: it is empty"), "{error}");
}

#[test]
fn times_are_in_the_unit_that_is_given_or_that_makes_them_dates() {
    let requests = ["0 a Read 100 0", "2000000 b Read 100 0"];
    for zeros in ["", "000", "000000", "000000000"] {
        let text = format!("time,key\n1700000000{zeros},a\n1700000002{zeros},b\n");
        assert_eq!(read("t", text), requests);
    }
    let options = TraceOptions {
        time_unit: Some(Duration::from_millis(1)),
        ..TraceOptions::default()
    };
    let read = read_with("t", "time,key\n0,a\n2000,b\n", &options);
    assert_eq!(read.unwrap(), requests);
}

#[test]
fn an_option_that_matches_nothing_is_refused() {
    let oracle = record(&[(9, 4), (42, 8), (512, 4), (-1, 8)]);
    let unit = TraceOptions {
        time_unit: Some(Duration::from_millis(1)),
        ..TraceOptions::default()
    };
    let cases: [(&[u8], TraceOptions, &str); 15] = [
        (
            b"key\na\n",
            columns(&[("ttl", "life")]),
            "the columns are \"key\"",
        ),
        (
            b"id,n\na,1\n",
            columns(&[("key", "lbn")]),
            "key=lbn: there is no such",
        ),
        (
            b"a\nb\n",
            columns(&[("key", "lbn")]),
            "key=lbn: there is no such",
        ),
        (b"a\nb\n", columns(&[("size", "2")]), "size=2"),
        (
            b"key\na\n",
            columns(&[("op", "")]),
            "no such column to ignore",
        ),
        (b"a,1\n", columns(&[("key", "3")]), "numbered 1 to 2"),
        (
            b"a,1\n",
            columns(&[("key", "1"), ("size", "1")]),
            "another --column",
        ),
        (b"a,1\n", columns(&[("key", "1"), ("key", "2")]), "twice"),
        (
            b"0,k,1,9,1,set,60\n",
            columns(&[("ttl", "life")]),
            "there is no header",
        ),
        (&oracle, columns(&[("key", "lbn")]), "are fixed"),
        (&oracle, format(Format::Csv), "binary"),
        (&oracle, format(Format::Lcs), "no lcs header"),
        (
            b"key\na\n",
            format(Format::Twitter),
            "not a line of Twitter's",
        ),
        (b"key\na\n", unit, "has no times"),
        (b"40 2 0 0\n", TraceOptions::default(), "--format"),
    ];
    for (bytes, options, cause) in cases {
        let outcome = read_with("t", bytes, &options);
        assert!(
            outcome.as_ref().is_err_and(|error| error.contains(cause)),
            "{cause}: {outcome:?}"
        );
    }
    let text = "key,size\n".to_owned() + &"apple,1\npear,22\nfig,333\n".repeat(72);
    assert!(read_with("t", text, &format(Format::OracleGeneral)).is_err());
}

#[test]
fn a_trace_says_how_it_is_read() {
    let mut trace = open("t", "lbn,size,x\n1,2,3\n", &columns(&[("key", "lbn")])).unwrap();
    assert_eq!(
        trace.description(),
        "read as CSV with a header: key (column \"lbn\"), size; every request is a read; \
         10000 requests a second"
    );
    assert_eq!(trace.take_notes(), ["column \"x\" is ignored"]);

    let mut whole_lines = open("t", "a,1\n", &format(Format::Keys)).unwrap();
    assert!(whole_lines.take_notes()[0].contains("seems to have columns"));
}
