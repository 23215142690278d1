// What several views work out from a tenant's status.

/* global count */
/* exported total, readRate, recentHitRatio, lifetimeHitRatio, verdict, policyCost, policyText */

/** Fewer reads a second than this show as 0, and count as no traffic. */
const LEAST_READ_RATE = 0.5;

/**
 * @param {Tenant[]} tenants
 * @param {(tenant: Tenant) => number} figure
 */
function total(tenants, figure) {
  return tenants.reduce((sum, tenant) => sum + figure(tenant), 0);
}

/** @param {Tenant} tenant */
function readRate(tenant) {
  return tenant.locality?.reads_per_second ?? 0;
}

/**
 * Over the last few seconds, or null without traffic.
 * @param {Tenant[]} tenants
 */
function recentHitRatio(tenants) {
  const reads = total(tenants, readRate);
  const misses = total(tenants, (t) => readRate(t) * (t.locality?.recent_miss_ratio ?? 0));
  return reads < LEAST_READ_RATE ? null : 1 - misses / reads;
}

/**
 * Null before the first read.
 * @param {Tenant[]} tenants
 */
function lifetimeHitRatio(tenants) {
  const reads = total(tenants, (tenant) => tenant.hits + tenant.misses);
  return reads === 0 ? null : total(tenants, (tenant) => tenant.hits) / reads;
}

/** @param {Trial} trial */
function verdict(trial) {
  if (!trial.running || !trial.warming_up) return trial.verdict.replaceAll("_", " ");
  return `warming up, ${Math.floor(trial.warm_up_progress * 100)}% done`;
}

/**
 * @param {string} name
 * @param {Params} params
 */
function policyText(name, params) {
  const settings = Object.entries(params).map(([key, value]) => `${key}=${value}`);
  return settings.length > 0 ? `${name} (${settings.join(", ")})` : name;
}

/**
 * Null until the policy has ranked something.
 * @param {Tenant} tenant
 */
function policyCost(tenant) {
  const nanos = tenant.policy_ns_per_item;
  return nanos === null ? null : `${count(nanos)} ns/item`;
}
