/* A program that bypasses the VPN asks the uplink's resolver, in place of one on this host or in a tunnel. */

#pragma once
#include "tables.h"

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
