/* Gives each new socket the mark of its application. The headers have the other programs that share its maps. */

#include "census.h"
#include "hooks.h"
#include "queries.h"
#include "weighing.h"

/* Notes what shows only now, or only to the process itself. `dezhban exec` makes a socket once it is in its cgroup,
 * and from then on is known wherever it moves. */
APART int remember(u64 leader)
{
    u32 id = match_cgroup(leader);
    struct app *app = app_of(id);
    u32 found = weigh(0, app && app->traits & BY_EXEC ? id : guess_from_memory(leader));
    if (found)
        note_lineage(leader, weigh_lineage(found, leader, 0), FIELD(task_struct, leader, start_time), 1);
    return 0;
}

SECTION("cgroup/sock_create")
int mark_socket(struct bpf_sock *socket)
{
    if (network_cookie(socket) != settings.network)
        return PROCEED;
    u64 task = current_task(), leader = FIELD(task_struct, task, group_leader), cred = FIELD(task_struct, task, cred);
    struct process process = {
        .start_time = FIELD(task_struct, leader, start_time),
        .exec_count = FIELD(task_struct, task, self_exec_id),
        .cgroup = FIELD(kernfs_node, FIELD(cgroup, cgroup_of(task), kn), id),
        .account = FIELD(cred, cred, fsuid.val) << 32 | FIELD(cred, cred, fsgid.val),
        .id = FIELD(task_struct, task, tgid),
    };
    u32 *seen = map_lookup(&known, &process), mark = seen ? *seen : 0;
    if (!seen) {
        remember(leader);
        mark = mark_for(task);
        map_update(&known, &process, &mark, 0);
    }
    if (mark)
        socket->mark = mark;
    return PROCEED;
}
