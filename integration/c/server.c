/* A server patched for blocklistd. Its clients say what to report of them: one digit, the action's number.
 * TCP uses the new names and a handle, and UDP the old names and none. */
#include <blacklist.h>
#include <blocklist.h>
#include <errno.h>
#include <netinet/in.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static int bound(int type, int port) {
    struct sockaddr_in6 any = {.sin6_family = AF_INET6, .sin6_port = htons((uint16_t)port)};
    int fd = socket(AF_INET6, type, 0);
    if (bind(fd, (struct sockaddr *)&any, sizeof any) != 0 || (type == SOCK_STREAM && listen(fd, 16) != 0)) {
        perror("bind");
        exit(1);
    }
    return fd;
}

int main(int argc, char **argv) {
    if (argc != 2)
        return 2;
    int port = atoi(argv[1]);
    struct pollfd servers[] = {{bound(SOCK_STREAM, port), POLLIN, 0}, {bound(SOCK_DGRAM, port), POLLIN, 0}};
    struct blocklist *handle = blocklist_open();
    if (!handle || blocklist(BLOCKLIST_AUTH_FAIL, -1, "") != -1 || signal(SIGPIPE, SIG_DFL) == SIG_ERR)
        return 3;
    if (blocklist_sa_r(handle, BLOCKLIST_AUTH_FAIL, servers[1].fd, NULL, 5, "") != -1 || errno != EINVAL)
        return 4;
    puts("listening");
    fflush(stdout);

    while (poll(servers, 2, 60000) > 0) {
        char digit = 0;
        if (servers[0].revents) {
            int client = accept(servers[0].fd, NULL, NULL);
            if (read(client, &digit, 1) == 1)
                send(client, blocklist_r(handle, digit - '0', client, "from C") == 0 ? "y" : "n", 1, MSG_NOSIGNAL);
            close(client);
        } else {
            struct sockaddr_in6 peer;
            socklen_t length = sizeof peer;
            recvfrom(servers[1].fd, &digit, 1, 0, (struct sockaddr *)&peer, &length);
            blacklist_sa(digit - '0', servers[1].fd, (struct sockaddr *)&peer, length, "from C");
        }
    }
    blocklist_close(handle);
    return 0;
}
