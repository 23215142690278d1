# Dalli's usual operations. Arguments: the port. MC_USER, MC_PASSWORD and MC_CA come from the environment.
require "dalli"
require "openssl"

def check(what, expected, got)
  abort "#{what}: expected #{expected.inspect}, got #{got.inspect}" unless expected == got
end

options = { socket_timeout: 30 }
options.update(username: ENV["MC_USER"], password: ENV["MC_PASSWORD"]) if ENV["MC_USER"]
if ENV["MC_CA"]
  options[:ssl_context] = OpenSSL::SSL::SSLContext.new
  options[:ssl_context].set_params(ca_file: ENV["MC_CA"], verify_hostname: false)
end
cache = Dalli::Client.new("127.0.0.1:#{ARGV[0]}", options)

cache.flush
check "miss", nil, cache.get("a")
cache.set("a", { list: [1, 2] }, 600)
check "get", { list: [1, 2] }, cache.get("a")
check "add over a value", false, cache.add("a", 1)
cache.replace("b", 1)
check "replace of nothing", nil, cache.get("b")
cache.set("b", "mid", 0, raw: true)
cache.append("b", ">")
cache.prepend("b", "<")
check "append and prepend", "<mid>", cache.get("b", raw: true)
check "incr of nothing", nil, cache.incr("n")
check "incr with a default", 5, cache.incr("n", 1, 0, 5)
check "decr", 3, cache.decr("n", 2)
cache.cas("a") { |old| old[:list].sum }
check "cas", 3, cache.get("a")
check "touch", true, cache.touch("a", 900)
check "gat", 3, cache.gat("a", 900)
check "fetch", "made", cache.fetch("f") { "made" }
rows = (1..300).to_h { |n| ["row#{n}", n] }
cache.multi { rows.each { |key, value| cache.set(key, value) } }
# Dalli 3.0.6 cannot do get_multi over TLS: its own TLS socket lacks a method that it calls.
read = ENV["MC_CA"] ? rows.keys.to_h { |key| [key, cache.get(key)] } : cache.get_multi(*rows.keys, "absent")
check "many keys", rows, read
large = Random.new(1).bytes(500_000)
cache.set("large", large)
check "a large value", true, cache.get("large") == large
check "delete", true, cache.delete("a")
check "deleted", nil, cache.get("a")
check "stats", "304", cache.stats.values[0]["curr_items"]
check "version", true, cache.version.values[0].start_with?("1.6.")
cache.set("last", "dalli", 0, raw: true)
