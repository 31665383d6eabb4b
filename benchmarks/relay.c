/* relay PORT DEVICE_PORT: the least that a Modbus TCP gateway can do, and so the limit for forwarding.
   It passes each client's frames unchanged to one connection to the device, one request at a time and in the order of
   arrival. It has no routes, checks, timeouts or statistics. Like the bridge, it sleeps when it has nothing to do, and it
   sends the next request before it hands on a reply. */
#include "wire.h"

enum { MAX_PEERS = 2048, MAX_WAITING = 4096, MAX_FRAME = 262, GONE = -1 };
static struct { int size; byte in[4096]; } peers[MAX_PEERS];
/* A ring of requests. The one at `first` is in flight. */
static struct request { int client, size; byte frame[MAX_FRAME]; } waiting[MAX_WAITING];
static unsigned first, end;
static int device;

static void fail(const char *why) { exit((fprintf(stderr, "relay: %s\n", why), 1)); }

static void ask_device(void) {
    struct request *next = &waiting[first % MAX_WAITING];
    if (write(device, next->frame, next->size) != next->size) fail("the device does not take a request");
}

static void take_request(int client, const byte *frame, int size) {
    if (end - first == MAX_WAITING) fail("too many requests are waiting");
    struct request *last = &waiting[end++ % MAX_WAITING];
    last->client = client, last->size = size;
    memcpy(last->frame, frame, size);
    if (end - first == 1) ask_device();
}

static void take_reply(const byte *frame, int size) {
    if (first == end) fail("the device answered unasked");
    int client = waiting[first++ % MAX_WAITING].client;
    if (first != end) ask_device();
    if (client != GONE) send(client, frame, size, MSG_NOSIGNAL);
}

static void hang_up(int fd) {
    if (fd == device) fail("the device has closed the connection");
    /* The next client may get the same descriptor, and must not get these replies. */
    for (unsigned at = first; at != end; at++)
        if (waiting[at % MAX_WAITING].client == fd) waiting[at % MAX_WAITING].client = GONE;
    peers[fd].size = 0;
    close(fd);
}

static void receive(int fd) {
    byte *in = peers[fd].in;
    int got = read(fd, in + peers[fd].size, sizeof peers->in - peers[fd].size), size = peers[fd].size + got, at = 0;
    if (got <= 0) {
        hang_up(fd);
        return;
    }
    for (int frame; (frame = whole_frame(MODBUS, in + at, size - at)); at += frame) {
        if (fd == device) take_reply(in + at, frame);
        else take_request(fd, in + at, frame);
    }
    memmove(in, in + at, peers[fd].size = size - at);
}

int main(int argc, char **argv) {
    if (argc != 3) return 2;
    int listener = socket(AF_INET, SOCK_STREAM, 0), poller = epoll_create1(0);
    struct sockaddr_in near = loopback(atoi(argv[1])), far = loopback(atoi(argv[2]));
    device = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(device, (void *)&far, sizeof far)) fail("cannot reach the device");
    if (bind(listener, (void *)&near, sizeof near) || listen(listener, 1024)) fail("cannot listen");
    watch(poller, device, device);
    watch(poller, listener, listener);
    for (struct epoll_event events[64];;) {
        for (int i = 0, ready = epoll_wait(poller, events, 64, -1); i < ready; i++) {
            int fd = events[i].data.u32;
            if (fd != listener) receive(fd);
            else if ((fd = accept(listener, 0, 0)) >= 0 && fd < MAX_PEERS) watch(poller, fd, fd);
            else fail("cannot take another client");
        }
    }
}
