//! `protect`, and formulas that build on the default policy.

use serde_json::json;

use crate::support::*;

/// Fills 16 MiB twice over.
fn flood(client: &mut Client, name: &str) {
    for batch in 0..32 {
        client.read_through(&keys(name, batch * 500..batch * 500 + 500), 2000);
    }
}

#[test]
fn protection_can_be_given_and_taken_while_serving() {
    let server = Server::start("memory = '16MiB'\npolicy = 'lru'");
    let mut client = server.client();
    let sessions = keys("sess_", 0..3000);
    client.fill(&sessions, 1000);
    server.run("tenant set default --protect sess_* --protect cart:*:items");
    assert_eq!(
        server.tenant("default")["protect"],
        json!(["sess_*", "cart:*:items"])
    );
    assert_mentions(
        &server.run("status --tenant default"),
        &["protected: sess_*"],
    );
    assert_mentions(
        &server.run("policy explain sess_7 --tenant default"),
        &["it is protected"],
    );
    flood(&mut client, "page:");
    assert_eq!(client.count(&sessions), 3000);

    server.run("tenant set default --unset protect");
    flood(&mut client, "later:");
    // A few lie in the cleaner's open segments, which it fills only when it has something to copy.
    assert!(client.count(&sessions) < 100);
    assert_mentions(&server.run("keys"), &["evicted", "found gone"]);
}

#[test]
fn a_pattern_that_cannot_be_meant_is_refused() {
    let server = Server::start("");
    assert_mentions(
        &server.refused("tenant set default --protect other"),
        &["protect", "no pattern"],
    );
    let too_many = "--protect a* ".repeat(33);
    assert_mentions(
        &server.refused(&format!("tenant set default {}", too_many.trim())),
        &["at most 32"],
    );
}

#[test]
fn a_formula_can_be_the_default_policy_but_for_one_pattern() {
    let server = Server::start(
        r#"memory = '16MiB'
tenants.default = { policy = 'formula', params = { rank = 'match("tmp:*:draft") ? -1 : adaptive' } }"#,
    );
    let mut client = server.client();
    let sessions = keys("sess_", 0..500);
    let drafts: Vec<_> = (0..500)
        .map(|number| format!("tmp:{number}:draft"))
        .collect();
    client.fill(&sessions, 300);
    client.fill(&drafts, 300);
    flood(&mut client, "page:");
    assert_eq!((client.count(&sessions), client.count(&drafts)), (500, 0));
}
