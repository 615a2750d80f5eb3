/* The load for benchmarks/fleet.py, in C so that it leaves the concentrator its core.
 *
 *   fleet pmus             Plays any PMU that is asked for: 8 float phasors at 60 frames/s, all on one port, which it prints.
 *                          Then it reads one line: SECONDS GOOD_STAT CLIENTS_EACH PORT... (outputs, with IDs from 1).
 *                          It prints "start", measures, prints "end" and a line of JSON, and ends.
 *   fleet read COUNT PORT  The yardstick: epoll, recv and CRC on COUNT connections, and nothing else.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

enum { RATE = 60, PHASORS = 8, BLOCK = 10 + 8 * PHASORS, FRAME = BLOCK + 16, MOST = 20000, LONGEST_RUN = 400 };
enum { DATA_OFF = 1, DATA_ON = 2, SEND_CFG2 = 5, SEND_CFG3 = 6 };

struct peer {
    int id, is_on, held; /* held: bytes of a consumer's unfinished frame */
    uint8_t *buffer;     /* only a consumer has one */
};

static struct peer peers[MOST];
static uint16_t crc_table[256];
static int poller, highest;
static uint32_t good_stat; /* of a block that has come through */
static int64_t first_slot, slots, sent, good, bad, last_sent_at[1024];
static int64_t *delays; /* for each slot: from its last frame in to its last frame out */

static int64_t now_ns(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

static uint16_t crc(const uint8_t *data, int size) {
    uint16_t sum = 0xFFFF;
    while (size--) sum = sum << 8 ^ crc_table[sum >> 8 ^ *data++];
    return sum;
}

static uint8_t *put(uint8_t *at, uint32_t value, int size) {
    while (size--) *at++ = value >> 8 * size;
    return at;
}

static uint32_t get(const uint8_t *at, int size) {
    return size ? get(at, size - 1) << 8 | at[size - 1] : 0;
}

static int send_frame(int fd, uint8_t *frame, int sync, int id, int64_t slot, int size) {
    put(put(put(put(put(frame, 0xAA00 | sync, 2), size, 2), id, 2), slot / RATE, 4), (slot % RATE * 1000000 + RATE / 2) / RATE, 4);
    put(frame + size - 2, crc(frame, size - 2), 2);
    return send(fd, frame, size, MSG_NOSIGNAL | MSG_DONTWAIT) == size;
}

static void send_command(int fd, int id, int command) {
    uint8_t frame[18];
    put(frame + 14, command, 2);
    send_frame(fd, frame, 0x41, id, 0, sizeof frame);
}

static void send_config(int fd, int id) {
    uint8_t frame[54 + 20 * PHASORS] = {0}, *at = put(put(frame + 14, 1000000, 4), 1, 2);
    sprintf((char *)at, "PMU %d", id);
    at = put(put(put(at + 16, id, 2), 15, 2), PHASORS, 2) + 4;
    for (int phasor = 0; phasor < PHASORS; phasor++, at += 16) sprintf((char *)at, "V%d", phasor);
    put(at + 4 * PHASORS + 4, RATE, 2);
    send_frame(fd, frame, 0x31, id, 0, sizeof frame);
}

static void watch(int fd) {
    int one = 1;
    if (fd < 0 || fd >= MOST) exit(1);
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &one, sizeof one);
    epoll_ctl(poller, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN, {.fd = fd}});
    highest = fd > highest ? fd : highest;
}

static struct sockaddr_in loopback(int port) {
    return (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

static int subscribe(int port, int id) {
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    struct sockaddr_in address = loopback(port);
    if (connect(fd, (struct sockaddr *)&address, sizeof address)) exit(1);
    watch(fd);
    send_command(fd, id, DATA_ON);
    return fd;
}

static int read_only(int count, int port) {
    static uint8_t data[1 << 16];
    struct epoll_event events[1024];
    for (int id = 1; id <= count; id++) subscribe(port, id);
    for (int ready; (ready = epoll_wait(poller, events, 1024, 5000)) > 0;)
        while (ready--) {
            int size = recv(events[ready].data.fd, data, sizeof data / FRAME * FRAME, 0);
            if (size <= 0) return bad > 0;
            for (int at = 0; at + FRAME <= size; at += FRAME) bad += crc(data + at, FRAME) != 0;
        }
    return 1;
}

static void send_slot(int64_t slot) {
    uint8_t frame[FRAME] = {0}, *at = frame + 16;
    for (int phasor = 0; phasor < PHASORS; phasor++) at = put(put(at, 0x43660000, 4), 0x3F000000, 4); /* 230, 0.5 */
    put(at, 0x42700000, 4);                                                                           /* 60 Hz */
    for (int fd = 0; fd <= highest; fd++)
        if (peers[fd].is_on) {
            static uint32_t noise = 1; /* in the low 12 bits of all but the first value, so that it packs as real data does */
            for (at = frame + 22; at < frame + 20 + 8 * PHASORS; at += 4) put(at, (noise = noise * 1664525 + 1013904223) >> 20, 2);
            last_sent_at[slot % 1024] = now_ns(CLOCK_MONOTONIC);
            sent += send_frame(fd, frame, 0x01, peers[fd].id, slot, FRAME) && slot >= first_slot && slot < first_slot + slots;
        }
}

static void consume(struct peer *peer, int size) {
    int at = 0, length;
    for (peer->held += size; peer->held - at >= 4 && peer->held - at >= (length = get(peer->buffer + at + 2, 2)); at += length) {
        uint8_t *frame = peer->buffer + at;
        int64_t slot = get(frame + 6, 4) * (int64_t)RATE + (get(frame + 11, 3) * (int64_t)RATE + 500000) / 1000000;
        if (frame[1] != 0x01 || slot < first_slot || slot >= first_slot + slots) continue;
        delays[slot - first_slot] = now_ns(CLOCK_MONOTONIC) - last_sent_at[slot % 1024];
        for (int block = 14; block < length - 2; block += BLOCK) good += get(frame + block, 2) == good_stat && get(frame + block + 2, 4) == 0x43660000;
    }
    memmove(peer->buffer, peer->buffer + at, peer->held -= at);
}

static void obey(int fd) {
    uint8_t frame[18];
    if (recv(fd, frame, sizeof frame, MSG_WAITALL) != sizeof frame) {
        peers[fd].is_on = 0;
        close(fd);
        return;
    }
    int command = get(frame + 14, 2);
    peers[fd].id = get(frame + 4, 2);
    if (command == SEND_CFG2 || command == SEND_CFG3) send_config(fd, peers[fd].id);
    if (command == DATA_ON || command == DATA_OFF) peers[fd].is_on = command == DATA_ON;
}

static void begin(int64_t slot) {
    char line[4096], *rest = line;
    if (!fgets(line, sizeof line, stdin)) exit(1);
    epoll_ctl(poller, EPOLL_CTL_DEL, 0, NULL);
    slots = RATE * strtol(rest, &rest, 10), first_slot = slot + RATE;
    good_stat = strtol(rest, &rest, 10);
    delays = calloc(slots, sizeof *delays);
    for (int each = strtol(rest, &rest, 10), id = 1, port; (port = strtol(rest, &rest, 10)); id++)
        for (int client = 0; client < each; client++) peers[subscribe(port, id)].buffer = malloc(1 << 18);
}

static int by_size(const void *one, const void *other) {
    return (*(int64_t *)one > *(int64_t *)other) - (*(int64_t *)one < *(int64_t *)other);
}

static int play(void) {
    int listener = socket(AF_INET, SOCK_STREAM, 0), timer = timerfd_create(CLOCK_REALTIME, 0);
    struct sockaddr_in address = loopback(0);
    struct epoll_event events[256];
    socklen_t size = sizeof address;
    if (bind(listener, (struct sockaddr *)&address, size) || listen(listener, 4096)) return 1;
    getsockname(listener, (struct sockaddr *)&address, &size);
    printf("%d\n", ntohs(address.sin_port));
    watch(listener), watch(timer), watch(0);
    int64_t slot = (now_ns(CLOCK_REALTIME) / 1000000000 + 1) * RATE, end = slot + LONGEST_RUN * RATE;
    for (; slot < (slots ? first_slot + slots + RATE : end); slot++) {
        timerfd_settime(timer, TFD_TIMER_ABSTIME, &(struct itimerspec){.it_value = {slot / RATE, slot % RATE * 1000000000 / RATE}}, NULL);
        for (int is_due = 0; !is_due;)
            for (int ready = epoll_wait(poller, events, 256, -1); ready-- > 0;) {
                int fd = events[ready].data.fd;
                struct peer *peer = &peers[fd];
                if (fd == timer) is_due = 1;
                else if (fd == listener) watch(accept(listener, NULL, NULL));
                else if (fd == 0) begin(slot);
                else if (!peer->buffer) obey(fd);
                else {
                    int received = recv(fd, peer->buffer + peer->held, (1 << 18) - peer->held, 0);
                    if (received <= 0) return 1;
                    consume(peer, received);
                }
            }
        if (slots && (slot == first_slot || slot == first_slot + slots)) puts(slot == first_slot ? "start" : "end");
        send_slot(slot);
    }
    if (!slots) return 1;
    qsort(delays, slots, sizeof *delays, by_size);
    printf("{\"sent\": %ld, \"good\": %ld, \"median_ms\": %f, \"p99_ms\": %f}\n", sent, good, delays[slots / 2] / 1e6, delays[slots * 99 / 100] / 1e6);
    return 0;
}

int main(int count, char **arguments) {
    for (int byte = 0; byte < 256; byte++) {
        uint16_t sum = byte << 8;
        for (int bit = 0; bit < 8; bit++) sum = sum << 1 ^ (sum & 0x8000 ? 0x1021 : 0);
        crc_table[byte] = sum;
    }
    setlinebuf(stdout);
    poller = epoll_create1(0);
    if (count == 4 && !strcmp(arguments[1], "read")) return read_only(atoi(arguments[2]), atoi(arguments[3]));
    return count == 2 && !strcmp(arguments[1], "pmus") ? play() : 2;
}
