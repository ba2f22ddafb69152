/* Weighing the matches. What is found so far has the application's id in its lower half, and in its upper half that
 * of any which is held to the VPN. */

#pragma once
#include "guessing.h"

INLINE u32 held_part(u32 found) { return found >> 16; }

INLINE u32 with_hold(u32 found, u32 match, const struct app *app)
{
    if (held_part(found))
        return found;
    return found | (app->mark & HELD ? match & ID_MASK : match & ALSO_HELD ? ANY_HELD : 0) << 16;
}

APART u32 weigh(u32 found, u32 match)
{
    struct app *app = app_of(match), *best = app_of(found);
    if (!app || (match & OF_AN_ANCESTOR && !(app->traits & INHERITED)))
        return found;
    found = with_hold(found, match, app);
    if (match & DOUBTED && app->traits & OPENS)
        return found;
    return !best || app->rank > best->rank ? (found & ~ID_MASK) | (match & ID_MASK) : found;
}

/* Between a program, a cgroup and an account, the first in the config counts. */
APART u32 weigh_by_place(u32 found, u32 match)
{
    struct app *app = app_of(match), *best = app_of(found);
    if (!app)
        return found;
    found = with_hold(found, match, app);
    return !best || app->place < best->place ? (found & ~ID_MASK) | (match & ID_MASK) : found;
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

INLINE void note_lineage(u64 task, u32 found, u64 since, u32 is_named)
{
    struct app *app = app_of(found);
    struct lineage lineage = {since, app ? app->version : 0, found & ID_MASK, held_part(found), is_named, 0};
    if (found)
        map_update(&lineages, &task, &lineage, 0);
    else
        map_delete(&lineages, &task);
}

APART u32 mark_for(u64 task)
{
    struct lineage *lineage = lineage_of(task);
    u32 found = lineage && lineage->is_named ? weigh_lineage(0, task, 0) : 0;
    found = weigh(found, guess_script(task));
    found = weigh(found, match_flatpak(task));
    u32 own = match_file(executable_of(task));
    found = weigh(found, own);
    found = weigh(found, match_snap(task));
    found = weigh_ancestors(weigh_lineage(found, task, 0), task);
    /* Its parents may have ended by the next time that this is asked. */
    if (found != weigh(0, own) && found != weigh_lineage(0, task, 0)) {
        u64 leader = FIELD(task_struct, task, group_leader);
        note_lineage(leader, found, FIELD(task_struct, leader, start_time), lineage && lineage->is_named);
    }

    u64 cred = FIELD(task_struct, task, cred);
    found = weigh_by_place(found, match_cgroup(task));
    found = weigh_by_place(found, by_account(FIELD(cred, cred, fsuid.val)));
    found = weigh_by_place(found, by_account(1ULL << 32 | FIELD(cred, cred, fsgid.val)));

    struct app *app = app_of(found);
    u32 mark = app ? app->mark : 0;
    if (!held_part(found) || (app && app->traits & ALONE))
        return app && app->traits & UNMARKED ? 0 : mark;
    return OURS | HELD | (mark & ID_MASK);
}
