/* What the load generator and the simulated devices agree on. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdint.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

typedef unsigned char byte;
enum protocol { MODBUS, XGT, MELSEC };

static enum protocol protocol_named(const char *name) {
    return !strcmp(name, "xgt") ? XGT : !strcmp(name, "melsec") ? MELSEC : MODBUS;
}

static uint16_t value_at(int word) { return word * 7 + 3; }

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static struct sockaddr_in loopback(int port) {
    return (struct sockaddr_in){AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
}

static void watch(int poller, int fd, uint32_t tag) {
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    epoll_ctl(poller, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN, {.u32 = tag}});
}

/* The size of the frame at the start of a buffer, or 0 if it is not all there. */
static int whole_frame(enum protocol speaks, const byte *data, int size) {
    int wanted = speaks == XGT ? 20 : speaks == MELSEC ? 9 : 6;
    if (size < wanted) return 0;
    wanted += speaks == XGT ? data[16] | data[17] << 8 : speaks == MELSEC ? data[7] | data[8] << 8 : data[5];
    return wanted <= size ? wanted : 0;
}

static int xgt_header(byte *out, int source, int invoke, int length) {
    memcpy(out, "LSIS-XGT\0\0\0\0\xA0", 13);
    memcpy(out + 13, (byte[]){source, invoke, invoke >> 8, length, length >> 8, 0, 0}, 7);
    for (int i = 0; i < 19; i++) out[19] += out[i];
    return 20 + length;
}

/* The right reply to a read of `count` words. MELSEC is spoken in 3E frames, which have no id. */
static int reply_to(enum protocol speaks, byte *out, int id, int first, int count) {
    byte *data = out + (speaks == XGT ? 32 : speaks == MELSEC ? 11 : 9);
    int high_first = speaks == MODBUS;
    for (int i = 0; i < count; i++) {
        data[2 * i + high_first] = value_at(first + i);
        data[2 * i + !high_first] = value_at(first + i) >> 8;
    }
    if (speaks == MELSEC) {
        int length = 2 + 2 * count;
        return memcpy(out, (byte[]){0xD0, 0, 0, 0xFF, 0xFF, 3, 0, length, length >> 8, 0, 0}, 11), 9 + length;
    }
    if (speaks == MODBUS)
        return memcpy(out, (byte[]){id >> 8, id, 0, 0, 0, 3 + 2 * count, 1, 3, 2 * count}, 9), 9 + 2 * count;
    memcpy(out + 20, (byte[]){0x55, 0, 0x14, 0, 0, 0, 0, 0, 1, 0, 2 * count, count >> 7}, 12);
    return xgt_header(out, 0x11, id, 12 + 2 * count);
}

/* Stays awake while there is traffic. A peer on another machine costs the gateway no wake-up, and neither should we. */
static int next_events(int poller, struct epoll_event *events, int most, int milliseconds) {
    for (double until = now() + 0.002; now() < until; sched_yield()) {
        int ready = epoll_wait(poller, events, most, 0);
        if (ready) return ready;
    }
    return epoll_wait(poller, events, most, milliseconds);
}

static int crc(const byte *data, int size) {
    int sum = 0xFFFF;
    for (int i = 0; i < size * 8; i++) sum = sum >> 1 ^ ((sum ^ data[i / 8] >> i % 8) & 1 ? 0xA001 : 0);
    return sum;
}

/* Sleeps most of the way, and spins the rest. */
static void wait_until(double when) {
    if (when - now() > 4e-4) usleep((when - now() - 3e-4) * 1e6);
    while (now() < when) {}
}

/* Sends in pieces of 8 bytes, as a UART's FIFO hands them over. Gives the time of the last. */
static double pace(int fd, const byte *frame, int size, double start, double character) {
    double ended = 0;
    for (int at = 0, part; at < size; at += part) {
        part = size - at < 8 ? size - at : 8;
        wait_until(start + (at + part) * character);
        ended = now();
        if (write(fd, frame + at, part) != part) exit(1);
    }
    return ended;
}

/* The same for an RTU frame, to which it adds the CRC. */
static double send_paced(int fd, byte *frame, int size, double start, double character) {
    int sum = crc(frame, size);
    frame[size++] = sum, frame[size++] = sum >> 8;
    return pace(fd, frame, size, start, character);
}
