/* Where no hook saw a process start, a script or an AppImage is guessed at. These only ever restrict. */

#pragma once
#include "matching.h"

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
