/* Both ends of a one-way transfer that are never the limit.
 * Usage: bulk PORT                    serves
 *        bulk PORT up|down SECONDS    sends to it, or receives from it, and prints JSON
 * The client prints "started", and ends the transfer after SECONDS, or earlier on SIGTERM.
 * The sender marks its last block, and the receiver confirms it. So the clock stops only when all
 * has arrived, and what is still in a buffer does not count. */
#include <arpa/inet.h>
#include <math.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static char block[1 << 16];
static double stop = INFINITY;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec * 1e-9;
}

static void fail(const char *why) { fprintf(stderr, "bulk: %s\n", why), exit(1); }

static void put(int fd, const void *data, size_t size) {
    if (send(fd, data, size, MSG_NOSIGNAL) != (ssize_t)size) fail("cannot send");
}

static void get(int fd, void *data, size_t size) {
    if (recv(fd, data, size, MSG_WAITALL) != (ssize_t)size) fail("the transfer was cut or stalled");
}

static int time_is_up(void) {
    sigset_t pending;
    sigpending(&pending);
    return now() > stop || sigismember(&pending, SIGTERM);
}

/* A block starts with whether it is the last, and ends with its number, so that a lost or repeated
 * byte shows. A receiver that wants no more says so with one byte. Both return the bytes. */
static double send_blocks(int fd) {
    long count = 0;
    char said;
    do {
        block[0] = time_is_up() || recv(fd, &said, 1, MSG_DONTWAIT) == 1;
        memcpy(block + sizeof block - sizeof count, &count, sizeof count);
        put(fd, block, sizeof block), count++;
    } while (!block[0]);
    get(fd, &said, 1);
    return (double)count * sizeof block;
}

static double receive_blocks(int fd) {
    long count = 0;
    int asked = 0;
    do {
        if (!asked && (asked = time_is_up())) put(fd, "!", 1);
        get(fd, block, sizeof block);
        if (memcmp(block + sizeof block - sizeof count, &count, sizeof count)) fail("a wrong block");
        count++;
    } while (!block[0]);
    put(fd, "!", 1);
    return (double)count * sizeof block;
}

static int prepared(int fd) {
    struct timeval patience = {10, 0};
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
    return fd;
}

int main(int argc, char **argv) {
    if (argc != 2 && argc != 4) return 2;
    struct sockaddr_in address = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}, {0}};
    char up;
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    if (argc == 2) {
        if (bind(fd, (void *)&address, sizeof address) || listen(fd, 16)) fail("cannot listen");
        signal(SIGCHLD, SIG_IGN);
        for (int peer; (peer = accept(fd, NULL, NULL)) >= 0; close(peer)) {
            if (fork()) continue;
            close(fd);
            get(prepared(peer), &up, 1);
            put(peer, "!", 1);
            return (up ? receive_blocks : send_blocks)(peer), 0;
        }
        fail("cannot accept");
    }
    sigset_t blocked;
    sigemptyset(&blocked), sigaddset(&blocked, SIGTERM), sigprocmask(SIG_BLOCK, &blocked, NULL);
    up = !strcmp(argv[2], "up");
    if (connect(prepared(fd), (void *)&address, sizeof address)) fail("cannot connect");
    put(fd, &up, 1);
    get(fd, block, 1); /* Connecting is not counted. */
    double start = now();
    stop = start + atof(argv[3]);
    puts("started"), fflush(stdout);
    double bytes = (up ? send_blocks : receive_blocks)(fd);
    printf("{\"bytes\": %.0f, \"seconds\": %f}\n", bytes, now() - start);
}
