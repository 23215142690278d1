#!/usr/bin/env python3
"""Prints our result on each paper's scenario, scaled down, beside the paper's claim."""

from simulation import change, header, repeated, row, scenario, warm, with_each_tenant


def main() -> None:
    header(["Scenario", "Measure", "The paper", "Ours"], text_columns=2)
    arbiters = repeated("--arbiter", ["aet-dp", "shadow-queue"])
    row(
        "mpart-mixed",
        "misses, `aet-dp` against `shadow-queue`",
        "-20% to -25%",
        change(*warm(scenario("mpart-mixed"), "miss_ratio", *arbiters)),
    )
    hits = [1 - misses for misses in warm(scenario("mpart-time-varying"), "miss_ratio", *arbiters)]
    row("mpart-time-varying", "hits, `aet-dp` against `shadow-queue`", "+2.4%", change(*hits))
    taxed = warm(scenario("memshare-idle-tax"), "miss_ratio", *repeated("--arbiter", ["idle-tax", "static"]))
    row("memshare-idle-tax", "misses, `idle-tax` against `static`", "fewer", change(*taxed))
    for name in ("cost-baseline", "cost-rubis", "cost-tpcw"):
        costs = warm(scenario(name), "miss_cost", *repeated("--policy", ["greedy-dual", "lru"]))
        row(name, "miss cost, `greedy-dual` against `lru`", "up to -7%", change(*costs))
    for name in ("predis-two-backends", "predis-wide"):
        [classes] = warm(scenario(name), "miss_cost", "--policy", "lru")
        plain = with_each_tenant(scenario(name), penalty_classes=False)
        lru, hyperbolic = warm(plain, "miss_cost", *repeated("--policy", ["lru", "hyperbolic"]))
        row(name, "miss cost, penalty classes against `lru`", "-25% to -50%", change(classes, lru))
        row(name, "miss cost, penalty classes against `hyperbolic`", "-12% to -52%", change(classes, hyperbolic))
    days = scenario("day-and-night")
    [dumping], [keeping] = warm(days, "miss_cost"), warm(with_each_tenant(days, dump_budget=0), "miss_cost")
    row("day-and-night", "miss cost, with dump and load against without", "-8.4%", change(dumping, keeping))


if __name__ == "__main__":
    main()
