import java.net.InetSocketAddress;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import net.spy.memcached.CASResponse;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.MemcachedClient;
import net.spy.memcached.auth.AuthDescriptor;
import net.spy.memcached.auth.PlainCallbackHandler;

/** spymemcached's usual operations. Arguments: the port, and TEXT or BINARY. A login is in MC_USER and MC_PASSWORD. */
public class Spy {
    static void check(String what, Object expected, Object got) {
        if (!Objects.equals(expected, got)) {
            throw new AssertionError(what + ": expected " + expected + ", got " + got);
        }
    }

    public static void main(String[] arguments) throws Exception {
        var builder = new ConnectionFactoryBuilder().setDaemon(true).setOpTimeout(30_000);
        builder.setProtocol(ConnectionFactoryBuilder.Protocol.valueOf(arguments[1]));
        if (System.getenv("MC_USER") != null) {
            var login = new PlainCallbackHandler(System.getenv("MC_USER"), System.getenv("MC_PASSWORD"));
            builder.setAuthDescriptor(new AuthDescriptor(new String[] {"PLAIN"}, login)).setAuthWaitTime(30_000);
        }
        var address = new InetSocketAddress("127.0.0.1", Integer.parseInt(arguments[0]));
        var cache = new MemcachedClient(builder.build(), List.of(address));

        check("flush", true, cache.flush().get());
        check("miss", null, cache.get("a"));
        check("set", true, cache.set("a", 600, List.of(1, 2)).get());
        check("get", List.of(1, 2), cache.get("a"));
        check("add over a value", false, cache.add("a", 0, 1).get());
        check("replace of nothing", false, cache.replace("b", 0, 1).get());
        long token = cache.gets("a").getCas();
        check("cas", CASResponse.OK, cache.cas("a", token, 3));
        check("stale cas", CASResponse.EXISTS, cache.cas("a", token, 4));
        cache.set("b", 0, "mid");
        cache.append("b", ">");
        cache.prepend("b", "<");
        check("append and prepend", "<mid>", cache.get("b"));
        check("incr with a default", 5L, cache.incr("n", 1, 5));
        check("decr", 3L, cache.decr("n", 2));
        check("touch", true, cache.touch("a", 900).get());
        Map<String, Object> rows = new HashMap<>();
        for (int n = 0; n < 300; n++) {
            rows.put("row" + n, n);
            cache.set("row" + n, 0, n);
        }
        check("getBulk", rows, cache.getBulk(rows.keySet()));
        check("delete", true, cache.delete("a").get());
        check("stats", "302", cache.getStats().get(address).get("curr_items"));
        check("version", true, cache.getVersions().get(address).startsWith("1.6."));
        check("last", true, cache.set("last", 0, "spy").get());
        cache.shutdown();
    }
}
