/* Reports a client's failed or successful login to dezhban, or to any blocklistd. Link with -lblocklist.
 * No call blocks or raises a signal. Each report returns 0, or -1 with errno set. */
#ifndef BLOCKLIST_H
#define BLOCKLIST_H

#include <stdarg.h>
#include <sys/socket.h>

#ifdef __cplusplus
extern "C" {
#endif

#define BLOCKLIST_API_ENUM 1
enum {
    BLOCKLIST_AUTH_OK = 0,          /* clears the count */
    BLOCKLIST_AUTH_FAIL = 1,        /* counts towards a ban */
    BLOCKLIST_ABUSIVE_BEHAVIOR = 2, /* bans at once */
    BLOCKLIST_BAD_USER = 3          /* the client named a user that does not exist */
};

struct blocklist;
struct syslog_data;

/* A handle saves opening a socket for each report. Opening needs no daemon. Close each handle once. */
struct blocklist *blocklist_open(void);
/* The logger is never called. */
struct blocklist *blocklist_open2(void (*logger)(int, struct syslog_data *, const char *, va_list));
void blocklist_close(struct blocklist *handle);

/* `fd` is the client's connection. The first 128 bytes of `text` go into the daemon's debug log. */
int blocklist(int action, int fd, const char *text);
int blocklist_r(struct blocklist *handle, int action, int fd, const char *text);

/* For a UDP socket, which has no peer of its own. `length` is that of a sockaddr_in or a sockaddr_in6. */
int blocklist_sa(int action, int fd, const struct sockaddr *peer, socklen_t length, const char *text);
int blocklist_sa_r(struct blocklist *handle, int action, int fd, const struct sockaddr *peer, socklen_t length,
                   const char *text);

#ifdef __cplusplus
}
#endif

#endif
