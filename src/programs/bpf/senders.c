/* Notes which program last sent to each destination, so that `monitor` can name one that has ended by now. */

#include "kernel.h"

enum { MOST_NAMES = 16, NAME_SIZE = 64 };

struct destination {
    u32 address[4]; /* IPv4 as a mapped address. */
    u32 port;
};

struct sender {
    u32 process;
    u32 count;
    char names[MOST_NAMES][NAME_SIZE]; /* Of its path, from the last. */
};

const volatile u64 network;

MAP(senders, LRU_HASH, 2048, 0, struct destination, struct sender);
MAP(blank, ARRAY, 1, 0, u32, struct sender);

INLINE int note(struct bpf_sock_addr *call, struct destination *destination)
{
    u32 first = 0;
    struct sender *sender = map_lookup(&blank, &first);
    if (!sender || network_cookie(call) != network)
        return PROCEED;
    u64 task = current_task(), file = executable_of(task), mount = mount_of(file);
    u64 dentry = FIELD(file, file, f_path.dentry);
    u32 process = FIELD(task_struct, task, tgid);
    struct sender *last = map_lookup(&senders, destination);
    if (last && last->process == process)
        return PROCEED;
    map_update(&senders, destination, sender, 0);
    sender = map_lookup(&senders, destination);
    if (!sender)
        return PROCEED;
    ROLLED for (int n = 0; n < MOST_NAMES; n++)
        read_kernel_text(sender->names[n], NAME_SIZE, name_in_path(mount, dentry, n));
    sender->count = name_in_path(mount, dentry, COUNT_THEM);
    sender->process = process;
    return PROCEED;
}

INLINE int note4(struct bpf_sock_addr *call)
{
    struct destination destination = {{0, 0, 0, call->user_ip4}, call->user_port};
    __builtin_memset((char *)destination.address + 10, 0xff, 2);
    return note(call, &destination);
}

INLINE int note6(struct bpf_sock_addr *call)
{
    volatile u32 *address = call->user_ip6;
    struct destination destination = {{address[0], address[1], address[2], address[3]}, call->user_port};
    return note(call, &destination);
}

SECTION("cgroup/connect4")
int connects4(struct bpf_sock_addr *call) { return note4(call); }

SECTION("cgroup/connect6")
int connects6(struct bpf_sock_addr *call) { return note6(call); }

SECTION("cgroup/sendmsg4")
int sends4(struct bpf_sock_addr *call) { return note4(call); }

SECTION("cgroup/sendmsg6")
int sends6(struct bpf_sock_addr *call) { return note6(call); }
