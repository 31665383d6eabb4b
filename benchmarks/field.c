/* The devices of a plant. Each prints what happens to it, a line at a time, with the monotonic clock first.

   field bus FD BAUD TURNAROUND LAST_DEAD: every unit of an RTU line on a pty's master, paced like a wire. Units up to
   LAST_DEAD fall silent on SIGUSR1. Prints "TIME UNIT FUNCTION FIRST NUMBER" for each request.

   field plant PORT DEVICES: Modbus TCP devices on 127.1.0.1 and up, and an XGT PLC on 127.0.0.1, all at PORT. The PLC
   holds in D0 the number of command periods that the clock has counted. Prints "TIME WORD VALUE..." for each block
   written to it. */
#include "wire.h"

#include <signal.h>

#define COMMAND_PERIOD 0.2371 /* no multiple of a transfer's, so that changes meet every phase of it */

static volatile sig_atomic_t dark;
static struct { int size, device; byte in[2048]; } peers[4096];

static void go_dark(int signal) { dark = signal; }

/* The PDU that answers a read of registers. */
static int registers(int device, const byte *pdu, byte *out) {
    out[0] = pdu[0], out[1] = 2 * pdu[4];
    for (int i = 0; i < pdu[4]; i++) {
        uint16_t value = value_at((pdu[1] << 8 | pdu[2]) + i) + 59 * device;
        out[2 + 2 * i] = value >> 8, out[3 + 2 * i] = value;
    }
    return 2 + out[1];
}

static void serve_bus(int fd, int baud, double turnaround, int last_dead) {
    double character = 10.0 / baud;
    signal(SIGUSR1, go_dark);
    for (byte in[8], out[300]; read(fd, in, 8) == 8 && !crc(in, 8);) {
        double heard = now();
        printf("%f %d %d %d %d\n", heard, in[0], in[1], in[2] << 8 | in[3], in[4] << 8 | in[5]), fflush(stdout);
        if (dark && in[0] <= last_dead) continue;
        memcpy(out, in, 6);
        int size = in[1] == 6 ? 6 : 1 + registers(in[0], in + 1, out + 1);
        send_paced(fd, out, size, heard + 8 * character + turnaround, character);
    }
}

static int word_at(const byte *at) { return at[0] | at[1] << 8; }

static int as_plc(const byte *in, byte *out) {
    int writes = in[20] == 0x58, continuous = in[22] == 0x14, blocks = in[26], size = 10, first[16];
    int width = continuous ? 1 : 1 << (in[22] - 1); /* bytes to each step of a name's number */
    const byte *at = in + 28;
    for (int i = 0; i < blocks; i++, at += 2 + at[0]) {
        char name[17] = {0};
        first[i] = atoi((char *)memcpy(name, at + 2, at[0] & 15) + 3) * width / 2;
    }
    memcpy(out + 20, (byte[]){in[20] + 1, 0, in[22], 0, 0, 0, 0, 0, blocks, 0}, 10);
    for (int i = 0; i < blocks; i++) {
        int bytes = writes || continuous ? word_at(at) : width;
        if (writes) {
            printf("%f %d", now(), first[i]);
            for (int k = 0; k < bytes; k += 2) printf(" %d", word_at(at + 2 + k));
            putchar('\n'), at += 2 + bytes;
        } else {
            uint16_t command = first[i] ? 0 : (long)(now() / COMMAND_PERIOD);
            memset(out + 20 + size, 0, 2 + bytes);
            memcpy(out + 20 + size, (byte[]){bytes, bytes >> 8, command, command >> 8}, 4);
            size += 2 + bytes;
        }
    }
    fflush(stdout);
    return xgt_header(out, 0x11, word_at(in + 14), size);
}

static int as_meter(int device, const byte *in, byte *out) {
    memcpy(out, in, 7);
    return 6 + (out[5] = 1 + registers(device, in + 7, out + 7));
}

static void serve_plant(int port, int devices) {
    enum { LISTENER = 1 << 20 };
    int poller = epoll_create1(0);
    for (int device = devices; device >= 0; device--) { /* the PLC last: once it listens, all do */
        int fd = socket(AF_INET, SOCK_STREAM, 0);
        struct sockaddr_in address = loopback(port);
        if (device) address.sin_addr.s_addr = htonl(0x7F010000 + device);
        if (bind(fd, (void *)&address, sizeof address) || listen(fd, 8)) exit((perror("listen"), 1));
        peers[fd].device = device;
        watch(poller, fd, LISTENER | fd);
    }
    for (struct epoll_event event; epoll_wait(poller, &event, 1, -1) > 0;) {
        int fd = event.data.u32 & ~LISTENER, device = peers[fd].device;
        if (event.data.u32 & LISTENER) {
            fd = accept(fd, 0, 0);
            peers[fd].size = 0, peers[fd].device = device;
            watch(poller, fd, fd);
            continue;
        }
        byte *in = peers[fd].in, out[2048];
        int got = read(fd, in + peers[fd].size, sizeof peers->in - peers[fd].size);
        if (got > 0 && !whole_frame(device ? MODBUS : XGT, in, peers[fd].size += got)) continue;
        int size = got <= 0 ? 0 : device ? as_meter(device, in, out) : as_plc(in, out);
        if (!size || write(fd, out, size) != size) close(fd);
        peers[fd].size = 0;
    }
}

int main(int argc, char **argv) {
    if (argc == 6) serve_bus(atoi(argv[2]), atoi(argv[3]), atof(argv[4]), atoi(argv[5]));
    else if (argc == 4) serve_plant(atoi(argv[2]), atoi(argv[3]));
    return 1;
}
