#!/usr/bin/env python3
"""Prints how far each tenant's estimated miss ratios are from those of real runs."""

import argparse
from concurrent.futures import ThreadPoolExecutor

from simulation import Json, header, on_scenario, row, scenario, warm

SCENARIOS = ("cliff-tail-scan", "mpart-mixed")
POLICIES = ("adaptive", "lru", "s3fifo")
# The cleaner starts on a tenant a 64th below its `max` and stops a 32nd below.
MAX_PER_HELD = 128 / 125


def alone(settings: Json, name: str, policy: str, size: int) -> float:
    """The miss ratio after warm-up of one tenant that holds `size` bytes."""
    # The others stay, without traffic, since the size of a tenant's sampler depends on their number.
    tenants: Json = {other: {} for other in settings["tenants"]}
    tenants[name] = {**settings["tenants"][name], "max": int(size * MAX_PER_HELD)}
    return warm({**settings, "tenants": tenants}, "miss_ratio", "--policy", policy)[0]


def errors(settings: Json, policy: str, tenant: Json) -> list[float]:
    """Estimate less truth, at half the tenant's memory, at its memory and at twice that."""
    size = max(tenant["target_bytes"], tenant["bytes"])
    estimates = tenant["locality"]
    return [
        estimates["miss_ratio_at_half"] - alone(settings, tenant["name"], policy, size // 2),
        estimates["miss_ratio_at_target"] - tenant["after_warm_up"]["miss_ratio"],
        estimates["miss_ratio_at_double"] - alone(settings, tenant["name"], policy, size * 2),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", action="store_true", help="a row for each tenant, not just the largest errors")
    each = parser.parse_args().each
    header(["Scenario", "Policy", "Half the memory", "Its memory", "Twice the memory"], 2)
    for name in SCENARIOS:
        settings = scenario(name)
        for policy in POLICIES:
            tenants = on_scenario("simulate", settings, "--policy", policy)["runs"][0]["tenants"]
            with ThreadPoolExecutor(2) as pool:
                jobs = [pool.submit(errors, settings, policy, tenant) for tenant in tenants]
            table = [job.result() for job in jobs]
            if each:
                for tenant, own in zip(tenants, table, strict=True):
                    row(tenant["name"], f"`{policy}`", *(f"{error:+.3f}" for error in own))
            row(name, f"`{policy}`", *(f"{max(column, key=abs):+.3f}" for column in zip(*table, strict=True)))


if __name__ == "__main__":
    main()
