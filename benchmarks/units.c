/* units PORT: a Modbus TCP gateway to any number of meters, for one client at a time. Each pair of registers is a float
   between 0.008 and 500,000 whose mantissa is full, and is another in each reply. modpoll.py knows the formula. */
#include "wire.h"

int main(int argc, char **argv) {
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    struct sockaddr_in address = loopback(atoi(argv[1]));
    if (bind(listener, (void *)&address, sizeof address) || listen(listener, 8)) return perror("listen"), 1;
    for (uint32_t reply = 1;;) {
        int fd = accept(listener, 0, 0);
        for (byte in[12], out[300]; recv(fd, in, 12, MSG_WAITALL) == 12 && in[11] <= 125; reply++) {
            memcpy(out, in, 8);
            out[8] = 2 * in[11], out[5] = 3 + out[8];
            for (int i = 0; i < in[11]; i++) {
                uint32_t word = (in[8] << 8 | in[9]) + i, point = word / 2;
                uint32_t bits = (120 + point % 26) << 23 | ((reply + 7919 * (point + 100 * in[6])) * 5184443 & 0x7FFFFF);
                out[9 + 2 * i] = bits >> (word % 2 ? 8 : 24), out[10 + 2 * i] = bits >> (word % 2 ? 0 : 16);
            }
            if (send(fd, out, 9 + out[8], MSG_NOSIGNAL) < 0) break;
        }
        close(fd);
    }
}
