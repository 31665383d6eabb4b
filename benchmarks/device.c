/* device modbus|xgt|melsec PORT: answers reads at once.
   device rtu|cnet FD BAUD: answers on a pty's master, paced like a real 8N1 line, and prints each new shortest silence
   that the bridge left before a request. */
#include "wire.h"

#include <poll.h>

static struct { int size; byte in[8192]; } peers[2048];

static int answer(enum protocol speaks, const byte *in, byte *out) {
    if (speaks == MODBUS) return reply_to(MODBUS, out, in[0] << 8 | in[1], in[8] << 8 | in[9], in[11]);
    if (speaks == MELSEC) {
        /* Only a batch read of words is served. The bridge also reads SD203, where 0 says that the CPU is in RUN. */
        if (memcmp(in + 11, "\x01\x04\0\0", 4)) exit((fputs("unexpected request\n", stderr), 1));
        int size = reply_to(MELSEC, out, 0, in[15] | in[16] << 8 | in[17] << 16, in[19] | in[20] << 8);
        if (in[18] != 0xA8) memset(out + 11, 0, size - 11);
        return size;
    }
    char name[17] = {0};
    memcpy(name, in + 30, in[28] & 15);
    return reply_to(XGT, out, in[14] | in[15] << 8, atoi(name + 3) / 2, (in[30 + in[28]] | in[31 + in[28]] << 8) / 2);
}

static void serve_tcp(enum protocol speaks, int port) {
    int listener = socket(AF_INET, SOCK_STREAM, 0), poller = epoll_create1(0);
    struct sockaddr_in address = loopback(port);
    if (bind(listener, (void *)&address, sizeof address) || listen(listener, 1024)) exit((perror("listen"), 1));
    watch(poller, listener, listener);
    for (struct epoll_event event; next_events(poller, &event, 1, -1) > 0;) {
        static byte out[1 << 20];
        int fd = event.data.u32, sent = 0, at = 0;
        if (fd == listener) {
            peers[fd = accept(listener, 0, 0)].size = 0;
            watch(poller, fd, fd);
            continue;
        }
        byte *in = peers[fd].in;
        int got = read(fd, in + peers[fd].size, sizeof peers->in - peers[fd].size), size = peers[fd].size + got;
        for (int frame; got > 0 && (frame = whole_frame(speaks, in + at, size - at)); at += frame)
            sent += answer(speaks, in + at, out + sent);
        if (got <= 0 || write(fd, out, sent) != sent) close(fd);
        else memmove(in, in + at, peers[fd].size = size - at);
    }
}

static int bcc(const byte *data, int size) {
    byte sum = 0;
    while (size--) sum += *data++;
    return sum;
}

/* Only an RSB with a BCC, from D100 to D999: the line's limit is worked out for that frame. D100 is word 0. */
static int answer_cnet(const byte *in, byte *out) {
    unsigned first, count, sum;
    if (sscanf((char *)in, "\00501rSB06%%DW%3u%2X\004%2X", &first, &count, &sum) != 3 || sum != bcc(in, 17) || count > 60)
        exit((fprintf(stderr, "unexpected request %s\n", in + 1), 1));
    int size = sprintf((char *)out, "\00601rSB01%02X", 2 * count);
    for (int i = 0; i < count; i++) size += sprintf((char *)out + size, "%04X", value_at(first - 100 + i));
    out[size++] = 3;
    return size + sprintf((char *)out + size, "%02X", bcc(out, size));
}

static void serve_line(int cnet, int fd, int baud) {
    int asked = cnet ? 19 : 8;
    double character = 10.0 / baud, silence = baud > 19200 ? 0.00175 : 3.5 * character, ended = 0, shortest = 1;
    for (byte in[20] = {0}, out[300];;) {
        /* A line has no wake-up time, so spin while the next request is due. */
        if (ended) wait_until(ended + silence / 2);
        while (now() < ended + 2 * silence && !poll(&(struct pollfd){fd, POLLIN, 0}, 1, 0)) {}
        if (read(fd, in, asked) != asked || (!cnet && crc(in, asked))) return;
        double heard = now(), start = heard + silence + asked * character;
        if (heard - ended < shortest) printf("%f\n", (shortest = heard - ended) / silence), fflush(stdout);
        if (cnet) ended = pace(fd, out, answer_cnet(in, out), start, character);
        else ended = send_paced(fd, out + 6, reply_to(MODBUS, out, 0, in[2] << 8 | in[3], in[5]) - 6, start, character);
    }
}

int main(int argc, char **argv) {
    if (argc == 4) serve_line(!strcmp(argv[1], "cnet"), atoi(argv[2]), atoi(argv[3]));
    else if (argc == 3) serve_tcp(protocol_named(argv[1]), atoi(argv[2]));
    return 1;
}
