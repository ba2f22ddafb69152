/* Takes a process's file, Flatpak and cgroup through the automaton of `firewall/automaton.rs`. */

#pragma once
#include "tables.h"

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
