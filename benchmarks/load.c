/* load modbus|xgt|melsec PORT CLIENTS SECONDS STRIDE WORDS: each client reads WORDS words from STRIDE times its number,
   again as soon as it has the answer. Every answer is checked. Prints JSON. */
#include "wire.h"

enum { MAX_SAMPLES = 4000000 };
static struct client { int fd, first, id, size; double sent; byte in[256]; } clients[4096];
static float samples[MAX_SAMPLES];
static enum protocol speaks;
static int words;

static void ask(struct client *c) {
    byte out[64];
    int size = 12;
    c->id = (c->id + 1) & 0xFFFF;
    if (speaks == XGT) {
        int name = sprintf((char *)out + 30, "%%DB%d", 2 * c->first);
        memcpy(out + 20, (byte[]){0x54, 0, 0x14, 0, 0, 0, 1, 0, name, 0}, 10);
        memcpy(out + 30 + name, (byte[]){2 * words, 0}, 2);
        size = xgt_header(out, 0x33, c->id, 12 + name);
    } else if (speaks == MELSEC) {
        memcpy(out, (byte[]){0x50, 0, 0, 0xFF, 0xFF, 3, 0, 12, 0, 16, 0, 1, 4, 0, 0}, 15);
        memcpy(out + 15, (byte[]){c->first, c->first >> 8, c->first >> 16, 0xA8, words, 0}, 6);
        size = 21;
    } else {
        memcpy(out, (byte[]){c->id >> 8, c->id, 0, 0, 0, 6, 1, 3, c->first >> 8, c->first, 0, words}, 12);
    }
    c->sent = now();
    if (write(c->fd, out, size) != size) exit((perror("write"), 1));
}

static int is_right(struct client *c) {
    byte right[sizeof c->in];
    int xgt = speaks == XGT, size = reply_to(speaks, right, c->id, c->first, words), from = xgt ? 20 : 0;
    return c->size == size && !memcmp(c->in + from, right + from, size - from) && (!xgt || !memcmp(c->in + 13, right + 13, 5));
}

static int ascending(const void *a, const void *b) { return (*(float *)a > *(float *)b) - (*(float *)a < *(float *)b); }

int main(int argc, char **argv) {
    if (argc != 7) return 2;
    speaks = protocol_named(argv[1]), words = atoi(argv[6]);
    int count = atoi(argv[3]), poller = epoll_create1(0), answers = 0, errors = 0, open = count;
    struct sockaddr_in address = loopback(atoi(argv[2]));
    for (int i = 0; i < count; i++) {
        clients[i] = (struct client){.fd = socket(AF_INET, SOCK_STREAM, 0), .first = i * atoi(argv[5])};
        if (connect(clients[i].fd, (void *)&address, sizeof address)) exit((perror("connect"), 1));
        watch(poller, clients[i].fd, i);
    }
    usleep(20000 + 300 * count);
    puts("connected"), fflush(stdout), getchar();
    double began = now(), end = began + atof(argv[4]), last = began;
    for (int i = 0; i < count; i++) ask(&clients[i]);
    while (open) {
        struct epoll_event events[64];
        int ready = next_events(poller, events, 64, 5000);
        if (ready <= 0) exit((fputs("no answer for 5 s\n", stderr), 1));
        for (int i = 0; i < ready; i++) {
            struct client *c = &clients[events[i].data.u32];
            int got = read(c->fd, c->in + c->size, sizeof c->in - c->size);
            if (got <= 0) exit((fputs("closed\n", stderr), 1));
            if (!whole_frame(speaks, c->in, c->size += got)) continue;
            errors += !is_right(c);
            last = now();
            samples[answers++ % MAX_SAMPLES] = last - c->sent;
            c->size = 0;
            if (last < end) ask(c); else open--;
        }
    }
    int kept = answers < MAX_SAMPLES ? answers : MAX_SAMPLES;
    qsort(samples, kept, sizeof *samples, ascending);
    printf("{\"answers\": %d, \"errors\": %d, \"rate\": %f, \"p50\": %g, \"p99\": %g, \"worst\": %g}\n",
           answers, errors, answers / (last - began), samples[kept / 2], samples[kept - 1 - kept / 100], samples[kept - 1]);
    fflush(stdout), getchar();
}
