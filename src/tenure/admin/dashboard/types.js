// The parts of the API's replies that the dashboard uses. openapi.json describes them in full.

/**
 * @typedef {{version: string, uptime_seconds: number, arbiter: string, server?: Server,
 *   tenants: Tenant[]}} Status A tenant's token gets no `server`, and only its own tenant.
 *
 * @typedef {{memory_bytes: number, bytes: number, estimated_miss_ratios: ?Outlook,
 *   latency: Latency, flash: ?Flash}} Server
 *
 * @typedef {{requests: ?Percentiles, write_waits: ?Percentiles, flash_reads: ?Percentiles}} Latency
 *
 * @typedef {{capacity_bytes: number, memory_bytes: number, index_is_full: boolean,
 *   written_bytes_per_day: number, write_budget_bytes: ?number, troubles: string[]}} Flash
 *
 * @typedef {{bytes: number, items: number, reserved_bytes: number, max_bytes: ?number, hits: number,
 *   memory_hits: number, written_bytes: number, avoidable_misses: number}} TenantFlash
 *
 * @typedef {{count: number, p50_micros: number, p99_micros: number}} Percentiles
 *
 * @typedef {{planned: number, even_split: number, shared_lru: number,
 *   double_saving?: Saving}} Outlook
 *
 * @typedef {{estimate: number, low: number, high: number, window_seconds: number}} Saving
 *
 * @typedef {Record<string, string>} Params
 *
 * @typedef {{
 *   name: string, prefixes: string[], listen: string[], login: boolean, warnings: string[],
 *   policy: string, params: Params, can_roll_back: boolean, rolls_back_to: ?string,
 *   policy_healthy: boolean, policy_last_fault: ?string, policy_faults: number,
 *   policy_memory_bytes: number, policy_ns_per_item: ?number,
 *   bytes: number, overhead_bytes: number, target_bytes: number, target_reason: string,
 *   reserved_bytes: number, max_bytes: ?number, limited_by_max: boolean, protect: string[],
 *   items: number, dumped_items: number, hits: number, misses: number, evictions: number,
 *   released: number, compression: Compression, flash: ?TenantFlash,
 *   locality: ?Locality,
 *   classes: {class: number, bytes: number, target_bytes: number, items: number}[],
 *   hot_keys: {key: string, share: number}[],
 *   trial: ?Trial,
 *   autopilot: string[],
 *   autopilot_switches: {time: number, from: string, to: string, evidence: Comparison}[],
 * }} Tenant
 *
 * @typedef {{reads_per_second: number, recent_miss_ratio: number, miss_ratio_at_half: number,
 *   miss_ratio_at_target: number, miss_ratio_at_double: number, double_known: boolean,
 *   double_saving?: Saving, miss_ratio_if_compressed: ?number}} Locality
 *
 * @typedef {{enabled: boolean, items: number, saved_bytes: number, ratio: number,
 *   dictionary_bytes: number, busy_seconds: number, estimated_gain: ?number}} Compression
 *
 * @typedef {{current: string, candidate: string, automatic: boolean, running: boolean,
 *   current_params: Params, candidate_params: Params, candidate_built_in: boolean,
 *   warm_up_progress: number, seconds_needed: ?number,
 *   elapsed_seconds: number, duration_seconds: number, judged_by: string, verdict: string,
 *   warming_up: boolean, sampled_reads: number, misses: Comparison, miss_cost: Comparison,
 *   fault: ?string, harmed: {pattern: string}[]}} Trial
 *
 * @typedef {{current: number, candidate: number, change: number, uncertainty: number}} Comparison
 *
 * @typedef {{tenant: string, pattern: string, bytes: number, items: number, reads: number,
 *   hit_ratio: number, reads_per_second: number, typical_value_bytes: ?number,
 *   typical_ttl_seconds: ?number, never_read: ?number, evictions: number, evicted_idle_seconds: ?number,
 *   found_gone: number, compression_ratio: ?number, estimated_compression_ratio: ?number,
 *   application: ?{name: string, prefixes: string[]}, command: ?string}} Family
 *
 * @typedef {{tenant: string, state: string, seconds_ago: ?number, policy: ?string, rank: ?string,
 *   remark: ?string, remembered_seconds: number, also_in: string[]}} KeyReport
 *
 * @typedef {{legend: string[], memory: string, hit_ratio: string, curve: ?string,
 *   latency: ?string, write_waits: ?string}} Charts
 *
 * @typedef {{name: string, about: string, inputs: string[], extras: string[], ns_per_item: number,
 *   memory_bytes: number, parameters: {name: string, default: string, about: string}[]}} Checked
 */
