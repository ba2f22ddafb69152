/* What the daemon tells the programs, and what they remember. `firewall/registry.rs` makes the tables, and
 * `firewall/marks.rs` says what a mark holds. */

#pragma once
#include "kernel.h"

enum { OURS = 0x68000000, OURS_MASK = 0xfc000000, BYPASSING = 0x01000000, HELD = 0x02000000, ID_MASK = 0x1fff };

/* Set in a match if any held application matches too. `ANY_HELD` then stands for that one. */
enum { ALSO_HELD = 0x2000, ANY_HELD = 0x1eff };

struct settings {
    u64 network;     /* The cookie of the daemon's network namespace. */
    u64 root_cgroup; /* The id of the cgroup that paths start from. */
    u64 user_namespace;
};
const volatile struct settings settings;

/* An application's traits. */
enum { INHERITED = 1, OPENS = 2, BY_EXEC = 4, ALONE = 8, UNMARKED = 16 };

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
    u32 inode; /* Only where it has no port to be told by. */
};

MAP(apps, ARRAY, ID_MASK + 1, 0, u32, struct app);
MAP(edges, ARRAY, 2, 0, u32, u32);
MAP(accounts, HASH, 2048, ON_DEMAND, u64, u32);
MAP(lineages, LRU_HASH, 16384, 0, u64, struct lineage);
MAP(starting, LRU_HASH, 1024, 0, u64, u32);
MAP(known, LRU_HASH, 4096, 0, struct process, u32);
MAP(older, HASH, 65536, ON_DEMAND, struct older_socket, u32);
MAP(hooked_since, ARRAY, 1, 0, u32, u64); /* On the clock of start times. 0 if no hook runs. */
MAP(is_in_force, ARRAY, 1, 0, u32, u32);        /* Whether the rules are those that go with these tables. */
MAP(muted, HASH, 131072, ON_DEMAND, u32, u32); /* By inode, the sockets that the rules would misjudge. */
MAP(resolvers, HASH, 512, ON_DEMAND, u32, u32);
MAP(asked, SOCKET_STORAGE, 0, ON_DEMAND, int, u32);

INLINE struct app *app_of(u32 id)
{
    id &= ID_MASK;
    struct app *app = map_lookup(&apps, &id);
    return app && app->mark ? app : 0;
}
