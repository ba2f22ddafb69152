/* Hooks for kernels with BPF among their security modules. They know a script by its own path, and a process by
 * where it came from when its parent has gone. */

#pragma once
#include "weighing.h"

INLINE u64 argument(u64 *arguments, int n) { return read_number((u64)arguments + 8ULL * n, 8); }

SECTION("lsm_cgroup/bprm_creds_for_exec")
int exec_begins(u64 *arguments)
{
    u64 task = current_task(), leader = FIELD(task_struct, task, group_leader);
    u32 match = match_file(FIELD(linux_binprm, argument(arguments, 0), file));
    if (match)
        map_update(&starting, &task, &match, 0);
    else
        map_delete(&starting, &task);
    /* A thread that calls exec takes its leader's place. */
    struct lineage *lineage = lineage_of(task);
    if (lineage && task != leader) {
        struct lineage copy = *lineage;
        map_update(&lineages, &task, &copy, 0);
    }
    return PROCEED;
}

SECTION("lsm_cgroup/bprm_committed_creds")
int exec_succeeds(u64 *arguments)
{
    (void)arguments;
    u64 task = current_task();
    u32 *match = map_lookup(&starting, &task), named = match ? weigh(0, *match) : 0;
    struct lineage *lineage = lineage_of(task);
    u32 how = lineage && lineage->is_forked ? OF_AN_ANCESTOR : 0;
    note_lineage(task, weigh_lineage(weigh(named, match_file(executable_of(task))), task, how), 0, named != 0);
    map_delete(&starting, &task);
    return PROCEED;
}

SECTION("lsm_cgroup/task_alloc")
int forks(u64 *arguments)
{
    enum { CLONE_THREAD = 0x10000 };
    u32 first = 0;
    u64 *since = map_lookup(&hooked_since, &first);
    if (since && !*since)
        *since = now();
    u64 child = argument(arguments, 0);
    struct lineage *lineage = lineage_of(current_task());
    if (!lineage || argument(arguments, 1) & CLONE_THREAD) {
        if (map_lookup(&lineages, &child))
            map_delete(&lineages, &child);
        return PROCEED;
    }
    struct lineage copy = *lineage;
    copy.since = 0;
    copy.is_forked = 1;
    map_update(&lineages, &child, &copy, 0);
    return PROCEED;
}

SECTION("lsm_cgroup/task_free")
int exits(u64 *arguments)
{
    u64 task = argument(arguments, 0);
    if (map_lookup(&lineages, &task))
        map_delete(&lineages, &task);
    return PROCEED;
}
