/* The program that the tests copy to many paths. Its first argument says what it does. */

#include <arpa/inet.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { FLOOD_ROUNDS = 300000, MILLISECOND = 1000 };

static struct addrinfo *find(const char *host, const char *port, int type)
{
    struct addrinfo hints = {.ai_socktype = type}, *found;
    if (getaddrinfo(host, port, &hints, &found))
        exit(3);
    return found;
}

static int open_for(const struct addrinfo *peer)
{
    enum { MPTCP = 262 };
    int own = getenv("AGENT_MPTCP") ? socket(peer->ai_family, peer->ai_socktype, MPTCP) : -1;
    if (own < 0)
        own = socket(peer->ai_family, peer->ai_socktype, 0);
    struct timeval limit = {.tv_sec = getenv("DEZHBAN_LAB_EMULATED") ? 8 : 2};
    setsockopt(own, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
    setsockopt(own, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
    const char *wanted = getenv("AGENT_MARK");
    unsigned mark = wanted ? strtoul(wanted, NULL, 0) : 0;
    if (own < 0 || (mark && setsockopt(own, SOL_SOCKET, SO_MARK, &mark, sizeof mark)))
        exit(4);
    return own;
}

/* One socket for all rounds. Says every hundredth round. */
static int send_udp(const struct addrinfo *peer, int rounds)
{
    int own = open_for(peer), has_failed = 0;
    for (int round = 1; round <= rounds; round++) {
        has_failed = sendto(own, "secret", 6, MSG_DONTWAIT, peer->ai_addr, peer->ai_addrlen) < 0;
        if (round % 100 == 0)
            puts("sent");
        if (rounds > 1)
            usleep(MILLISECOND);
    }
    return has_failed;
}

/* A new socket for each packet. */
static int spray(const struct addrinfo *peer)
{
    for (int round = 1; round <= FLOOD_ROUNDS; round++) {
        int own = open_for(peer);
        usleep(MILLISECOND);
        sendto(own, "secret", 6, MSG_DONTWAIT, peer->ai_addr, peer->ai_addrlen);
        close(own);
        if (round % 100 == 0)
            puts("sent");
    }
    return 0;
}

/* Makes a UDP and a raw socket, and uses them only when its input ends. */
static int lurk(const struct addrinfo *peer)
{
    int unbound = open_for(peer), raw = socket(peer->ai_family, SOCK_RAW, 253);
    puts("ready");
    getchar();
    sendto(raw, "secret", 6, 0, peer->ai_addr, peer->ai_addrlen);
    sendto(unbound, "secret", 6, 0, peer->ai_addr, peer->ai_addrlen);
    return raw < 0;
}

/* To a server that sends back what it gets. */
static int talk(const struct addrinfo *peer, int rounds)
{
    int own = open_for(peer);
    char answer;
    if (connect(own, peer->ai_addr, peer->ai_addrlen))
        return 1;
    for (int round = 1; round <= rounds; round++) {
        if (send(own, "?", 1, MSG_NOSIGNAL) != 1 || read(own, &answer, 1) != 1)
            return 1;
        puts("answered");
        if (rounds > 1)
            usleep(10 * MILLISECOND);
    }
    return 0;
}

static int serve(const struct addrinfo *where)
{
    int listener = socket(where->ai_family, SOCK_STREAM, 0);
    if (bind(listener, where->ai_addr, where->ai_addrlen) || listen(listener, 16))
        return 1;
    puts("listening");
    for (int served = 0; served < 1000; served++) {
        char bytes[64];
        int client = accept(listener, NULL, NULL);
        ssize_t count = read(client, bytes, sizeof bytes);
        send(client, bytes, count > 0 ? count : 0, MSG_NOSIGNAL);
        close(client);
    }
    return 0;
}

static int run(char **words)
{
    int status;
    if (fork() == 0)
        _exit(execvp(words[0], words));
    wait(&status);
    return WEXITSTATUS(status);
}

/* Ends at once. The command starts when that has happened. */
static int abandon(char **words)
{
    pid_t parent = getpid();
    if (fork() == 0) {
        while (getppid() == parent)
            usleep(MILLISECOND);
        execvp(words[0], words);
    }
    return 0;
}

static int print_mark(void)
{
    unsigned mark = 0;
    socklen_t size = sizeof mark;
    getsockopt(open_for(find("127.0.0.1", "9", SOCK_DGRAM)), SOL_SOCKET, SO_MARK, &mark, &size);
    printf("%#x\n", mark);
    return 0;
}

/* Prints the nanoseconds that making and closing a socket takes. */
static int time_sockets(long count)
{
    struct timespec first, last;
    clock_gettime(CLOCK_MONOTONIC, &first);
    for (long made = 0; made < count; made++)
        close(socket(AF_INET, SOCK_DGRAM, 0));
    clock_gettime(CLOCK_MONOTONIC, &last);
    printf("%ld\n", ((last.tv_sec - first.tv_sec) * 1000000000 + last.tv_nsec - first.tv_nsec) / count);
    return 0;
}

int main(int count, char **words)
{
    const char *verb = count > 1 ? words[1] : "";
    setvbuf(stdout, NULL, _IONBF, 0);
    if (count == 4 && (!strcmp(verb, "udp") || !strcmp(verb, "flood")))
        return send_udp(find(words[2], words[3], SOCK_DGRAM), verb[0] == 'u' ? 1 : FLOOD_ROUNDS);
    if (count == 4 && (!strcmp(verb, "tcp") || !strcmp(verb, "chat")))
        return talk(find(words[2], words[3], SOCK_STREAM), verb[0] == 't' ? 1 : FLOOD_ROUNDS / 10);
    if (count == 4 && (!strcmp(verb, "spray") || !strcmp(verb, "lurk")))
        return (verb[0] == 's' ? spray : lurk)(find(words[2], words[3], SOCK_DGRAM));
    if (count == 3 && !strcmp(verb, "serve"))
        return serve(find("::", words[2], SOCK_STREAM));
    if (count == 3 && !strcmp(verb, "time"))
        return time_sockets(strtol(words[2], NULL, 10));
    if (count > 2 && !strcmp(verb, "run"))
        return run(words + 2);
    if (count > 2 && !strcmp(verb, "abandon"))
        return abandon(words + 2);
    return strcmp(verb, "mark") ? 2 : print_mark();
}
