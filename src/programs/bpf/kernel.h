/* The little that the programs need of the kernel. The loader takes each field's place and size from the running
 * kernel's BTF, so no header of the kernel's is needed. Its pointers are held as numbers, and read with `FIELD`. */

#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline, unused))
/* The verifier checks such a function once, and not for each call. Calls may nest 8 deep. */
#define APART __attribute__((noinline))
#define ROLLED _Pragma("clang loop unroll(disable)")

#define MAP(name, kind, entries, flags, key_type, value_type) \
    struct {                                                  \
        int (*type)[kind];                                    \
        int (*max_entries)[entries];                          \
        int (*map_flags)[flags];                              \
        key_type *key;                                        \
        value_type *value;                                    \
    } name SECTION(".maps")

enum { HASH = 1, ARRAY = 2, LRU_HASH = 9, SOCKET_STORAGE = 24 };
enum { ON_DEMAND = 1 };
enum { AF_INET = 2, AF_INET6 = 10, TCP = 6, UDP = 17, SMC = 256, MPTCP = 262 };
/* What a cgroup's program returns to let the call go on. */
enum { REFUSE = 0, PROCEED = 1 };

static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const map_update)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static long (*const map_delete)(void *map, const void *key) = (void *)3;
static u64 (*const now)(void) = (void *)5;
static u64 (*const current_task)(void) = (void *)35;
static void *(*const socket_storage)(void *map, void *socket, void *value, u64 create) = (void *)107;
static long (*const read_user)(void *to, u32 size, u64 from) = (void *)112;
static long (*const read_kernel)(void *to, u32 size, u64 from) = (void *)113;
static long (*const read_user_text)(void *to, u32 size, u64 from) = (void *)114;
static long (*const read_kernel_text)(void *to, u32 size, u64 from) = (void *)115;
static u64 (*const network_cookie)(void *context) = (void *)122;
static long (*const repeat)(u32 times, void *callback, void *context, u64 flags) = (void *)181;
static long (*const set_error)(int error) = (void *)187;

/* The kernel keeps its helpers for reading memory to programs under this licence. */
char licence[] SECTION("license") = "GPL";

/* These three have one layout in every kernel. */
struct bpf_sock {
    u32 bound_dev_if, family, type, protocol, mark;
};

struct bpf_sock_addr {
    u32 user_family, user_ip4, user_ip6[4], user_port, family, type, protocol, msg_src_ip4, msg_src_ip6[4];
    struct bpf_sock *sk;
};

struct __sk_buff {
    u32 other_fields[42];
    struct bpf_sock *sk;
};

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct list_head { struct list_head *next; };
struct qstr { const u8 *name; };
struct dentry { struct dentry *d_parent; struct qstr d_name; };
struct vfsmount { struct dentry *mnt_root; };
struct ns_common { u32 inum; };
struct user_namespace { struct ns_common ns; };
struct mnt_namespace { struct user_namespace *user_ns; };
struct mount {
    struct mount *mnt_parent;
    struct dentry *mnt_mountpoint;
    struct vfsmount mnt;
    struct list_head mnt_mounts, mnt_child;
    struct mnt_namespace *mnt_ns;
};
struct path { struct vfsmount *mnt; struct dentry *dentry; };
struct inode { u16 i_mode; unsigned long i_ino; };
struct file { struct path f_path; struct inode *f_inode; void *private_data; };
struct linux_binprm { struct file *file; };
struct mm_struct { struct file *exe_file; unsigned long arg_start, arg_end, env_start, env_end; };
struct fs_struct { struct path root; };
struct kernfs_node { const char *name; u64 id; };
struct cgroup_subsys_state { struct cgroup_subsys_state *parent; };
struct cgroup { struct cgroup_subsys_state self; struct kernfs_node *kn; };
struct css_set { struct cgroup *dfl_cgrp; };
typedef struct { u32 val; } kuid_t;
typedef struct { u32 val; } kgid_t;
struct cred { kuid_t fsuid; kgid_t fsgid; };
struct fdtable { u32 max_fds; struct file **fd; };
struct files_struct { struct fdtable *fdt; };
struct net { u64 net_cookie; };
typedef struct { struct net *net; } possible_net_t;
struct sock_common { u16 skc_num, skc_family; possible_net_t skc_net; };
struct sock { struct sock_common __sk_common; u32 sk_mark; u16 sk_protocol, sk_type; struct socket *sk_socket; };
struct socket { struct sock *sk; };
struct socket_alloc { struct socket socket; struct inode vfs_inode; };
struct task_struct {
    struct list_head tasks;
    struct mm_struct *mm;
    int tgid;
    char comm[16];
    struct task_struct *real_parent, *group_leader;
    u64 start_time, self_exec_id;
    const struct cred *cred;
    struct fs_struct *fs;
    struct files_struct *files;
    struct css_set *cgroups;
};
#pragma clang attribute pop

/* 0 if it cannot be read. */
INLINE u64 read_number(u64 address, u32 size)
{
    u64 number = 0;
    read_kernel(&number, size, address);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    number >>= 64 - 8 * size;
#endif
    return number;
}

#define OFFSET(type, field) __builtin_preserve_field_info(((struct type *)0)->field, 0)
#define SIZE(type, field) __builtin_preserve_field_info(((struct type *)0)->field, 1)
#define FIELD(type, address, field) read_number((address) + OFFSET(type, field), SIZE(type, field))

/* The verifier allows no arithmetic on a pointer that it has handed out. */
INLINE u64 as_number(void *pointer) { return read_number((u64)&pointer, 8); }

/* It tells a socket from one that has its address later. */
INLINE u32 inode_of(u64 sock)
{
    return FIELD(socket_alloc, FIELD(sock, sock, sk_socket) - OFFSET(socket_alloc, socket), vfs_inode.i_ino);
}

/* Of folders and mounts together. */
enum { DEEPEST_PATH = 64 };
#define COUNT_THEM (~0ULL)

INLINE u64 mount_of(u64 file) { return FIELD(file, file, f_path.mnt) - OFFSET(mount, mnt); }
INLINE u64 executable_of(u64 task) { return FIELD(mm_struct, FIELD(task_struct, task, mm), exe_file); }

/* The name that stands `skipped` names before the end of a path; or, with `COUNT_THEM`, how many there are. With no
 * mount, the path is the one within its file system. */
APART u64 name_in_path(u64 mount, u64 dentry, u64 skipped)
{
    u64 left = skipped;
    ROLLED for (int step = 0; step < DEEPEST_PATH; step++) {
        u64 parent = FIELD(dentry, dentry, d_parent);
        if (mount && dentry == FIELD(mount, mount, mnt.mnt_root)) {
            u64 below = FIELD(mount, mount, mnt_parent);
            if (below == mount)
                return skipped == COUNT_THEM ? ~left : 0;
            dentry = FIELD(mount, mount, mnt_mountpoint);
            mount = below;
        } else if (parent == dentry) {
            return skipped == COUNT_THEM ? ~left : 0;
        } else if (left-- == 0) {
            return FIELD(dentry, dentry, d_name.name);
        } else {
            dentry = parent;
        }
    }
    return 0;
}
