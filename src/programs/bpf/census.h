/* The census lists the sockets that lack the mark which they would be given now. It is attached to nothing, changes
 * no socket, and runs when the daemon asks. */

#pragma once
#include "weighing.h"

enum { COMPLETE = 1, CUT_SHORT = 2, OVERFULL = 3 };

APART u32 count_socket(u64 file, u32 mark)
{
    enum { FILE_TYPE = 0170000, SOCKET = 0140000, RAW = 3 };
    if (!file || (FIELD(inode, FIELD(file, file, f_inode), i_mode) & FILE_TYPE) != SOCKET)
        return 0;
    u64 sock = FIELD(socket, FIELD(file, file, private_data), sk), family = FIELD(sock, sock, __sk_common.skc_family);
    if (family != AF_INET && family != AF_INET6)
        return 0;
    u32 protocol = FIELD(sock, sock, sk_protocol), port = FIELD(sock, sock, __sk_common.skc_num);
    struct older_socket socket = {mark, FIELD(sock, sock, sk_mark), protocol == MPTCP ? TCP : protocol, port, 0};
    if (!port || (socket.protocol != TCP && socket.protocol != UDP) || FIELD(sock, sock, sk_type) == RAW)
        socket.inode = inode_of(sock);
    if (FIELD(net, FIELD(sock, sock, __sk_common.skc_net.net), net_cookie) != settings.network)
        return 0;
    if (socket.former_mark == mark || (socket.former_mark && (socket.former_mark & OURS_MASK) != OURS))
        return 0;
    return map_update(&older, &socket, &mark, 0) ? OVERFULL : 0;
}

struct census {
    u64 first, task, descriptors;
    u32 mark, outcome;
};

static long count_descriptor(u32 n, struct census *census)
{
    u32 size = SIZE(fdtable, fd);
    census->outcome = count_socket(read_number(census->descriptors + (u64)n * size, size), census->mark);
    return census->outcome != 0;
}

static long count_process(u32 n, struct census *census)
{
    (void)n;
    u64 task = census->task, table = FIELD(files_struct, FIELD(task_struct, task, files), fdt);
    census->mark = executable_of(task) ? mark_for(task) : 0;
    census->descriptors = FIELD(fdtable, table, fd);
    if (census->mark)
        repeat(FIELD(fdtable, table, max_fds), count_descriptor, census, 0);
    u64 next = FIELD(task_struct, task, tasks.next);
    census->task = next - OFFSET(task_struct, tasks);
    if (!census->outcome && (!next || census->task == census->first))
        census->outcome = next ? COMPLETE : CUT_SHORT;
    return census->outcome != 0;
}

SECTION("socket")
int take_census(void *packet)
{
    (void)packet;
    u64 own = FIELD(task_struct, current_task(), group_leader);
    struct census census = {own, own, 0, 0, 0};
    repeat(1 << 22, count_process, &census, 0);
    return (int)census.outcome;
}
