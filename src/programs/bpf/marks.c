/* Gives each new socket the mark of its application. `firewall/registry.rs` makes the tables, and
 * `firewall/marks.rs` says what a mark holds. */

#include "kernel.h"

enum { OURS = 0x68000000, OURS_MASK = 0xfc000000, BYPASSING = 0x01000000, HELD = 0x02000000, ID_MASK = 0x1fff };

struct settings {
    u64 network;     /* The cookie of the daemon's network namespace. */
    u64 root_cgroup; /* The id of the cgroup that paths start from. */
    u64 user_namespace;
};
const volatile struct settings settings;

/* An application's traits. */
enum { INHERITED = 1, OPENS = 2, BY_EXEC = 4, ALONE = 8 };

struct app {
    u32 mark;    /* 0 where no application has this id. */
    u32 version; /* Changes with what it matches. */
    u32 place;   /* In the config. */
    u16 traits;
    u16 rank; /* Among the programs that a process is or comes from, the highest counts, and then the nearest. */
};

/* What a process took along when it was started. */
struct lineage {
    u64 since; /* The process's start time, or 0 if the hooks at fork and exit look after this entry. */
    u32 version;
    u16 id;
    u16 held_id;
    u32 is_named; /* The file that it was started as has matched, which may be a script. */
    u32 is_forked;
};

struct process {
    u64 start_time, exec_count, cgroup, account;
    u64 id;
};

struct older_socket {
    u32 mark, former_mark, protocol, port;
};

MAP(apps, ARRAY, ID_MASK + 1, 0, u32, struct app);
MAP(edges, ARRAY, 2, 0, u32, u32);
MAP(accounts, HASH, 2048, ON_DEMAND, u64, u32);
MAP(lineages, LRU_HASH, 16384, 0, u64, struct lineage);
MAP(starting, LRU_HASH, 1024, 0, u64, u32);
MAP(known, LRU_HASH, 4096, 0, struct process, u32);
MAP(older, HASH, 65536, ON_DEMAND, struct older_socket, u32);
MAP(hooked_since, ARRAY, 1, 0, u32, u64); /* On the clock of start times. 0 if no hook runs. */
MAP(resolvers, HASH, 512, ON_DEMAND, u32, u32);
MAP(asked, SOCKET_STORAGE, 0, ON_DEMAND, int, u32);

INLINE struct app *app_of(u32 id)
{
    id &= ID_MASK;
    struct app *app = map_lookup(&apps, &id);
    return app && app->mark ? app : 0;
}

/* The automaton of `firewall/automaton.rs`. */

enum { DEAD = 0, START = 1, LONGEST_NAME = 255, DEEPEST_CGROUP = 32 };

APART u32 step(u32 state, u32 byte)
{
    ROLLED for (u32 n = 0; n < 256; n++) {
        u32 at = state + n, *edge = map_lookup(&edges, &at);
        if (!edge)
            break;
        if (byte <= *edge >> 24)
            return *edge & 0xffffff;
    }
    return DEAD;
}

APART u32 step_into(u32 state, u64 name)
{
    state = step(state, '/');
    ROLLED for (u32 n = 0; n < LONGEST_NAME && state != DEAD; n++) {
        u32 byte = read_number(name + n, 1);
        if (!byte)
            break;
        state = step(state, byte);
    }
    return state;
}

INLINE u32 matched(u32 state) { return step(state, 0); }

APART u32 match_path(u32 subject, u64 mount, u64 dentry)
{
    u32 state = step(START, subject);
    if (state == DEAD)
        return 0;
    u64 names = name_in_path(mount, dentry, COUNT_THEM);
    ROLLED for (u32 n = 0; n < DEEPEST_PATH && n < names && state != DEAD; n++)
        state = step_into(state, name_in_path(mount, dentry, names - n - 1));
    return matched(state);
}

/* Set in a match that anyone could have brought about, and in one that is another process's. */
enum { DOUBTED = 0x10000, OF_AN_ANCESTOR = 0x20000 };

APART u32 match_file(u64 file)
{
    u64 mount = mount_of(file);
    u32 id = file ? match_path('p', mount, FIELD(file, file, f_path.dentry)) : 0;
    if (!id)
        return 0;
    u64 owner = FIELD(mnt_namespace, FIELD(mount, mount, mnt_ns), user_ns);
    return FIELD(user_namespace, owner, ns.inum) == settings.user_namespace ? id : id | DOUBTED;
}

/* A Flatpak has its installed files mounted on /app. */
APART u32 match_flatpak(u64 task)
{
    if (step(START, 'f') == DEAD)
        return 0;
    u64 root = FIELD(fs_struct, FIELD(task_struct, task, fs), root.mnt) - OFFSET(mount, mnt);
    u64 head = root + OFFSET(mount, mnt_mounts), entry = head;
    ROLLED for (int n = 0; n < 64; n++) {
        entry = FIELD(list_head, entry, next);
        if (!entry || entry == head)
            break;
        u64 mount = entry - OFFSET(mount, mnt_child);
        char name[5] = {};
        read_kernel_text(name, sizeof name, FIELD(dentry, FIELD(mount, mount, mnt_mountpoint), d_name.name));
        if (name[0] == 'a' && name[1] == 'p' && name[2] == 'p' && !name[3])
            return match_path('f', 0, FIELD(mount, mount, mnt.mnt_root));
    }
    return 0;
}

INLINE u64 cgroup_of(u64 task) { return FIELD(css_set, FIELD(task_struct, task, cgroups), dfl_cgrp); }

/* As `name_in_path`. */
APART u64 name_in_cgroup(u64 cgroup, u64 skipped)
{
    u64 left = skipped;
    ROLLED for (int n = 0; n <= DEEPEST_CGROUP; n++) {
        u64 node = FIELD(cgroup, cgroup, kn);
        if (FIELD(kernfs_node, node, id) == settings.root_cgroup)
            return skipped == COUNT_THEM ? ~left : 0;
        if (left-- == 0)
            return FIELD(kernfs_node, node, name);
        cgroup = FIELD(cgroup, cgroup, self.parent) - OFFSET(cgroup, self);
    }
    return 0;
}

APART u32 match_cgroup(u64 task)
{
    u32 state = step(START, 'c');
    if (state == DEAD)
        return 0;
    u64 cgroup = cgroup_of(task), names = name_in_cgroup(cgroup, COUNT_THEM);
    ROLLED for (u32 n = 0; n < DEEPEST_CGROUP && n < names && state != DEAD; n++)
        state = step_into(state, name_in_cgroup(cgroup, names - n - 1));
    return matched(state);
}

/* By the name of its scope, which a user can choose. */
INLINE u32 match_snap(u64 task)
{
    u32 state = step(START, 's');
    return state == DEAD ? 0 : matched(step_into(state, name_in_cgroup(cgroup_of(task), 0))) | DOUBTED;
}

/* Where no hook saw a process start, a script or an AppImage is guessed at. These only ever restrict. */

INLINE int was_seen_starting(u64 task)
{
    u32 first = 0;
    u64 *since = map_lookup(&hooked_since, &first);
    return since && *since && FIELD(task_struct, FIELD(task_struct, task, group_leader), start_time) > *since;
}

INLINE u32 after_name(u32 subject, u64 task)
{
    return step_into(step(START, subject), FIELD(task_struct, task, group_leader) + OFFSET(task_struct, comm));
}

/* The kernel names a process after its script, and a shell keeps it open: bash at 255, and dash at the first
 * descriptor from 10 on that is free. */
APART u32 guess_script(u64 task)
{
    if (was_seen_starting(task))
        return 0;
    u32 id = matched(after_name('n', task)), size = SIZE(fdtable, fd);
    if (id || !matched(after_name('h', task)))
        return id | DOUBTED;
    u64 table = FIELD(files_struct, FIELD(task_struct, task, files), fdt), descriptors = FIELD(fdtable, table, fd);
    if (FIELD(fdtable, table, max_fds) > 255)
        id = match_file(read_number(descriptors + 255ULL * size, size));
    ROLLED for (u64 n = 10; n < 14 && !id; n++)
        id = match_file(read_number(descriptors + n * size, size));
    return id | DOUBTED;
}

APART u32 match_users_text(u32 state, u64 text)
{
    ROLLED for (u32 n = 0; n < 512 && state != DEAD; n++) {
        u8 byte = 0;
        read_user(&byte, 1, text + n);
        if (!byte)
            return matched(state);
        state = step(state, byte);
    }
    return 0;
}

/* The place after the text, or further into a long one. */
APART u64 skip_users_text(u64 text)
{
    char piece[128];
    long length = read_user_text(piece, sizeof piece, text);
    return length > 0 ? text + (u64)length : ~0ULL;
}

/* Of the running process alone: an interpreter's first argument, or the variable that an AppImage sets. */
APART u32 guess_from_memory(u64 task)
{
    u32 variables = step(START, 'v');
    if (variables == DEAD || was_seen_starting(task))
        return 0;
    u64 memory = FIELD(task_struct, task, mm), end = FIELD(mm_struct, memory, env_end);
    u32 id = match_users_text(after_name('i', task), skip_users_text(FIELD(mm_struct, memory, arg_start)));
    u64 text = FIELD(mm_struct, memory, env_start);
    ROLLED for (int n = 0; n < 512 && !id && text < end; n++) {
        id = match_users_text(variables, text);
        text = skip_users_text(text);
    }
    return id | DOUBTED;
}

/* Weighing the matches. What is found so far has the application's id in its lower half, and in its upper half that
 * of any which is held to the VPN. */

INLINE u32 held_part(u32 found) { return found >> 16; }

APART u32 weigh(u32 found, u32 match)
{
    struct app *app = app_of(match), *best = app_of(found);
    if (!app || (match & OF_AN_ANCESTOR && !(app->traits & INHERITED)))
        return found;
    if (app->mark & HELD && !held_part(found))
        found |= (match & ID_MASK) << 16;
    if (match & DOUBTED && app->traits & OPENS)
        return found;
    return !best || app->rank > best->rank ? (found & ~ID_MASK) | (match & ID_MASK) : found;
}

/* Between a program, a cgroup and an account, the first in the config counts. */
APART u32 weigh_by_place(u32 found, u32 id)
{
    struct app *app = app_of(id), *best = app_of(found);
    if (!app)
        return found;
    if (app->mark & HELD)
        found |= held_part(found) ? 0 : id << 16;
    return !best || app->place < best->place ? (found & ~ID_MASK) | id : found;
}

INLINE struct lineage *lineage_of(u64 task)
{
    u64 leader = FIELD(task_struct, task, group_leader);
    struct lineage *lineage = map_lookup(&lineages, &leader);
    return lineage && (!lineage->since || lineage->since == FIELD(task_struct, leader, start_time)) ? lineage : 0;
}

APART u32 weigh_lineage(u32 found, u64 task, u32 how)
{
    struct lineage *lineage = lineage_of(task);
    if (!lineage)
        return found;
    struct app *app = app_of(lineage->id);
    found = weigh(found, lineage->id | how | (app && app->version == lineage->version ? 0 : DOUBTED));
    app = app_of(lineage->held_id);
    if (app && app->mark & HELD && (!how || app->traits & INHERITED) && !held_part(found))
        found |= (u32)lineage->held_id << 16;
    return found;
}

INLINE u32 weigh_ancestors(u32 found, u64 task)
{
    ROLLED for (int n = 0; n < 32; n++) {
        task = FIELD(task_struct, task, real_parent);
        if (FIELD(task_struct, task, tgid) <= 1)
            break;
        found = weigh(found, guess_script(task) | OF_AN_ANCESTOR);
        found = weigh(found, match_file(executable_of(task)) | OF_AN_ANCESTOR);
        found = weigh_lineage(found, task, OF_AN_ANCESTOR);
    }
    return found;
}

INLINE u32 by_account(u64 key)
{
    u32 *id = map_lookup(&accounts, &key);
    return id ? *id : 0;
}

APART u32 mark_for(u64 task)
{
    struct lineage *lineage = lineage_of(task);
    u32 found = lineage && lineage->is_named ? weigh_lineage(0, task, 0) : 0;
    found = weigh(found, guess_script(task));
    found = weigh(found, match_flatpak(task));
    found = weigh(found, match_file(executable_of(task)));
    found = weigh(found, match_snap(task));
    found = weigh_ancestors(weigh_lineage(found, task, 0), task);

    u64 cred = FIELD(task_struct, task, cred);
    found = weigh_by_place(found, match_cgroup(task));
    found = weigh_by_place(found, by_account(FIELD(cred, cred, fsuid.val)));
    found = weigh_by_place(found, by_account(1ULL << 32 | FIELD(cred, cred, fsgid.val)));

    struct app *app = app_of(found);
    u32 mark = app ? app->mark : 0;
    if (!held_part(found) || (app && app->traits & ALONE))
        return mark;
    return OURS | HELD | (mark & ID_MASK);
}

INLINE void note_lineage(u64 task, u32 found, u64 since, u32 is_named)
{
    struct app *app = app_of(found);
    struct lineage lineage = {since, app ? app->version : 0, found & ID_MASK, held_part(found), is_named, 0};
    if (found)
        map_update(&lineages, &task, &lineage, 0);
    else
        map_delete(&lineages, &task);
}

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

/* Hooks for kernels with BPF among their security modules. They know a script by its own path, and a process by
 * where it came from when its parent has gone. */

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

/* The census lists the sockets that lack the mark which they would be given now. It is attached to nothing, changes
 * no socket, and runs when the daemon asks. */

enum { COMPLETE = 1, CUT_SHORT = 2, OVERFULL = 3 };

APART u32 count_socket(u64 file, u32 mark)
{
    enum { FILE_TYPE = 0170000, SOCKET = 0140000, TCP = 6, UDP = 17 };
    if (!file || (FIELD(inode, FIELD(file, file, f_inode), i_mode) & FILE_TYPE) != SOCKET)
        return 0;
    u64 sock = FIELD(socket, FIELD(file, file, private_data), sk), family = FIELD(sock, sock, __sk_common.skc_family);
    struct older_socket socket = {
        mark, FIELD(sock, sock, sk_mark), FIELD(sock, sock, sk_protocol), FIELD(sock, sock, __sk_common.skc_num)};
    if ((family != AF_INET && family != AF_INET6) || (socket.protocol != TCP && socket.protocol != UDP))
        return 0;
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

/* A program that bypasses the VPN asks the uplink's resolver, in place of one on this host or in a tunnel. */

#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
enum { DNS = 53, LOOPBACK = 0x7f000000, LOOPBACK_MASK = 0xff000000 };
#else
enum { DNS = 53 << 8, LOOPBACK = 0x7f, LOOPBACK_MASK = 0xff };
#endif

INLINE int redirect_query(struct bpf_sock_addr *call)
{
    struct bpf_sock *socket = call->sk;
    if (call->user_port != DNS || (socket->mark & ~ID_MASK) != (OURS | BYPASSING))
        return PROCEED;
    u32 wanted = call->user_ip4, key = (wanted & LOOPBACK_MASK) == LOOPBACK ? LOOPBACK : wanted;
    u32 *instead = network_cookie(call) == settings.network ? map_lookup(&resolvers, &key) : 0;
    u32 *kept = socket_storage(&asked, socket, 0, instead != 0);
    if (kept)
        *kept = instead ? wanted : 0;
    if (kept && instead)
        call->user_ip4 = *instead;
    return PROCEED;
}

SECTION("cgroup/connect4")
int redirect_connect(struct bpf_sock_addr *call) { return redirect_query(call); }

SECTION("cgroup/sendmsg4")
int redirect_send(struct bpf_sock_addr *call) { return redirect_query(call); }

/* A resolver library takes an answer only from the address that it has asked. */
SECTION("cgroup/recvmsg4")
int redirect_answer(struct bpf_sock_addr *call)
{
    u32 *wanted = call->user_port == DNS ? socket_storage(&asked, call->sk, 0, 0) : 0;
    if (wanted && *wanted)
        call->user_ip4 = *wanted;
    return PROCEED;
}
