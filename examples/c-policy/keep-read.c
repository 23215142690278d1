// A policy in C: items that have been read outlast all those that have not, so a scan cannot push them out.
//
// The bindings hand over what they pass in, which must be freed here, and free what is returned, which must therefore
// come from malloc.

#include <stdlib.h>

#include "policy.h"

void exports_policy_describe(policy_description_t *description) {
    *description = (policy_description_t){0};
    policy_string_dup(&description->name, "keep-read");
    policy_string_dup(&description->about, "Evicts what has never been read first");
}

// The server refuses parameters that `describe` does not list, so none arrive.
bool exports_policy_configure(policy_list_setting_t *settings, policy_string_t *error) {
    policy_list_setting_free(settings);
    return true;
}

// Of equal ranks the least recently used goes first, so each of the two groups is an LRU.
void exports_policy_rank(policy_partition_t *partition, policy_items_t *items, policy_ranking_t *ranking) {
    size_t count = items->hits.len;
    double *ranks = count > 0 ? malloc(count * sizeof *ranks) : NULL;
    if (count > 0 && ranks == NULL) {
        abort();
    }
    for (size_t i = 0; i < count; i++) {
        ranks[i] = items->hits.ptr[i] > 0 ? 1.0 : 0.0;
    }
    *ranking = (policy_ranking_t){.ranks = {ranks, count}};
    policy_items_free(items);
}

// These two must exist, but are called only if `describe` asks for their inputs.
void exports_policy_evicted(policy_partition_t *partition, policy_items_t *items, policy_list_f64_t *ranks) {
    policy_items_free(items);
    policy_list_f64_free(ranks);
}

void exports_policy_observe(policy_partition_t *partition, policy_accesses_t *accesses) {
    policy_accesses_free(accesses);
}
