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

INLINE int is_known_by_its_cgroup(u64 task, u32 mark) { return mark == (OURS | match_cgroup(task)); }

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
    if (!mark)
        return PROCEED;
    /* These send by sockets that the kernel makes, which get no mark but do get the cgroup. Programs fall back to TCP. */
    if ((socket->protocol == MPTCP || socket->protocol == SMC) && !is_known_by_its_cgroup(leader, mark)) {
        enum { EPROTONOSUPPORT = 93 };
        set_error(-EPROTONOSUPPORT);
        return REFUSE;
    }
    /* An earlier load has run before this one, and the rules still go by its marks. */
    u32 first = 0, *has_rules = map_lookup(&is_in_force, &first);
    if (socket->mark && socket->mark != mark && has_rules && !*has_rules) {
        u32 inode = inode_of(as_number(socket));
        if (map_update(&muted, &inode, &mark, 0))
            return REFUSE;
    }
    socket->mark = mark;
    return PROCEED;
}

/* It is attached only while there is a use for it. */
SECTION("cgroup_skb/egress")
int mute(struct __sk_buff *packet)
{
    u32 inode = inode_of(as_number(packet->sk));
    return inode && map_lookup(&muted, &inode) ? REFUSE : PROCEED;
}
