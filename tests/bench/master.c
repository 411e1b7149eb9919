/* Masters that each keep one request in flight, and check every reply.
 * Usage: master MASTERS SECONDS FUNCTION PAUSE PORT...
 * Function 3 reads 10 registers, and 6 writes one. The masters are dealt out over the ports.
 * PAUSE is the microseconds between a reply and the next request, for a single master.
 * Each one's first exchange, which pays for connecting, is not counted. Prints JSON. */
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

enum { MOST = 1 << 23 };
struct master { int fd; unsigned short id; double sent; size_t held; unsigned char in[64]; };
static int function;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec * 1e-9;
}

static void fail(const char *why) { fprintf(stderr, "master: %s\n", why), exit(1); }

static void ask(struct master *m) {
    m->id++;
    unsigned char request[] = {m->id >> 8, m->id, 0, 0, 0, 6, 1, function, 0, 0, 0, 10};
    m->held = 0, m->sent = now();
    if (write(m->fd, request, sizeof request) != sizeof request) fail("cannot write");
}

static int answered(struct master *m) {
    ssize_t got = read(m->fd, m->in + m->held, sizeof m->in - m->held);
    if (got <= 0) fail("the connection closed");
    if ((m->held += got) < 6 || m->held < 6u + m->in[5]) return 0;
    if ((m->in[0] << 8 | m->in[1]) != m->id || m->in[7] != function) fail("a wrong reply");
    if (m->held != (function == 3 ? 29 : 12)) fail("a reply of the wrong size");
    return 1;
}

static int ascending(const void *a, const void *b) {
    return (*(float *)a > *(float *)b) - (*(float *)a < *(float *)b);
}

int main(int argc, char **argv) {
    if (argc < 6) return 2;
    int count = atoi(argv[1]), poller = epoll_create1(0), on = 1, done = 0;
    int pause = atoi(argv[4]);
    struct master *masters = calloc(count, sizeof *masters);
    float *times = malloc(MOST * sizeof *times);
    function = atoi(argv[3]);
    for (int i = 0; i < count; i++) {
        struct master *m = masters + i;
        int port = atoi(argv[5 + i % (argc - 5)]);
        struct sockaddr_in address = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
        m->fd = socket(AF_INET, SOCK_STREAM, 0);
        if (connect(m->fd, (void *)&address, sizeof address)) fail("cannot connect");
        setsockopt(m->fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        setsockopt(m->fd, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){10, 0}, sizeof(struct timeval));
        epoll_ctl(poller, EPOLL_CTL_ADD, m->fd, &(struct epoll_event){EPOLLIN, {m}});
        for (ask(m); !answered(m);) {}
    }
    double start = now(), stop = start + atof(argv[2]);
    for (int i = 0; i < count; i++) ask(masters + i);
    for (int open = count; open;) {
        struct epoll_event events[256];
        int n = epoll_wait(poller, events, 256, 10000);
        if (n == 0) fail("no reply");
        for (int i = 0; i < n; i++) {
            struct master *m = events[i].data.ptr;
            if (!answered(m)) continue;
            double at = now();
            times[done++] = at - m->sent;
            if (pause) usleep(pause);
            if (at < stop && done + count < MOST) ask(m); else open--;
        }
    }
    double seconds = now() - start;
    qsort(times, done, sizeof *times, ascending);
    printf("{\"requests\": %d, \"seconds\": %f, \"median\": %.9f, \"p99\": %.9f}\n", done, seconds,
           times[done / 2], times[(int)(done * 0.99)]);
}
