/* The older names of what blocklist.h describes. Link with -lblacklist or -lblocklist. */
#ifndef BLACKLIST_H
#define BLACKLIST_H

#include <stdarg.h>
#include <sys/socket.h>

#ifdef __cplusplus
extern "C" {
#endif

#define BLACKLIST_API_ENUM 1
enum {
    BLACKLIST_AUTH_OK = 0,
    BLACKLIST_AUTH_FAIL = 1,
    BLACKLIST_ABUSIVE_BEHAVIOR = 2,
    BLACKLIST_BAD_USER = 3
};

struct blacklist;
struct syslog_data;

struct blacklist *blacklist_open(void);
struct blacklist *blacklist_open2(void (*logger)(int, struct syslog_data *, const char *, va_list));
void blacklist_close(struct blacklist *handle);

int blacklist(int action, int fd, const char *text);
int blacklist_r(struct blacklist *handle, int action, int fd, const char *text);

int blacklist_sa(int action, int fd, const struct sockaddr *peer, socklen_t length, const char *text);
int blacklist_sa_r(struct blacklist *handle, int action, int fd, const struct sockaddr *peer, socklen_t length,
                   const char *text);

#ifdef __cplusplus
}
#endif

#endif
