<?php
// php-memcached's usual operations. Arguments: the port, and text or binary.
// MC_USER and MC_PASSWORD come from the environment.

$cache = new Memcached();
$cache->setOption(Memcached::OPT_BINARY_PROTOCOL, $argv[2] === "binary");
$cache->setOption(Memcached::OPT_TCP_NODELAY, true);
$cache->setOption(Memcached::OPT_POLL_TIMEOUT, 30000);
if (getenv("MC_USER")) {
    $cache->setSaslAuthData(getenv("MC_USER"), getenv("MC_PASSWORD"));
}
$cache->addServer("127.0.0.1", (int) $argv[1]);

function check(string $what, $expected, $got): void
{
    global $cache;
    if ($expected !== $got) {
        fwrite(STDERR, "$what: got " . var_export($got, true) . ", " . $cache->getResultMessage() . "\n");
        exit(1);
    }
}

check("flush", true, $cache->flush());
check("miss", [false, Memcached::RES_NOTFOUND], [$cache->get("a"), $cache->getResultCode()]);
check("set", true, $cache->set("a", ["list" => [1, 2]], 600));
check("get", ["list" => [1, 2]], $cache->get("a"));
check("add over a value", false, $cache->add("a", 1));
check("replace of nothing", false, $cache->replace("b", 1));
$token = $cache->get("a", null, Memcached::GET_EXTENDED)["cas"];
check("cas", true, $cache->cas($token, "a", 3));
check("stale cas", [false, Memcached::RES_DATA_EXISTS], [$cache->cas($token, "a", 4), $cache->getResultCode()]);
$cache->set("n", 5);
check("increment and decrement", [15, 13], [$cache->increment("n", 10), $cache->decrement("n", 2)]);
check("touch", true, $cache->touch("a", 900));
$rows = [];
foreach (range(1, 300) as $n) {
    $rows["row$n"] = $n;
}
check("setMulti", true, $cache->setMulti($rows));
check("getMulti", $rows, $cache->getMulti([...array_keys($rows), "absent"]));
$cache->setOption(Memcached::OPT_COMPRESSION, false);
$cache->set("b", "mid");
$cache->append("b", ">");
$cache->prepend("b", "<");
check("append and prepend", "<mid>", $cache->get("b"));
check("delete", [true, false], [$cache->delete("a"), $cache->get("a")]);
check("stats", 302, current($cache->getStats())["curr_items"]);
check("version", true, str_starts_with(current($cache->getVersion()), "1.6."));
check("too large", [false, Memcached::RES_E2BIG], [$cache->set("x", str_repeat("x", 2 << 20)), $cache->getResultCode()]);
check("last", true, $cache->set("last", "php"));
