/* A port of the bridge core whose host is a seeded fuzzer: fuzz SEED ROUNDS. It prints what it reached, as JSON.
 *
 * Most requests have a right packet CRC and plausible fields, since pure noise would never get past the parser.
 */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bridge.h"
#include "packet.h"
#include "player.h"

enum { HELLO = 1, CONFIGURE, WRITE, READ, SHOW, COMMIT, PLAY, STOP, SAFE, RF, STATUS, SETUP };
enum { VERSION = SETUP + 1, QUEUE, LOOP, FINISH, PROGRESS };
enum { MEMORY_BYTES = 300, MIN_SLOT_US = 200, SILENCE_MS = 20, RESULTS = 10 };

static uint64_t seed;
static uint8_t *memory;
static struct packet_reader replies;
static unsigned long results[RESULTS], reply_count, pin_actions, edges, overruns, silences, damaged;
static uint16_t frame_bytes = 1;
static bool scheduled, rf_on;
static unsigned long handovers;

static uint32_t below(uint32_t limit)
{
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(seed >> 33) % limit;
}

void port_send(uint8_t byte)
{
    if (packet_read(&replies, byte)) {
        assert(replies.bytes[1] & 0x80 && replies.bytes[2] < RESULTS);
        results[replies.bytes[2]]++;
        reply_count++;
    }
}

uint32_t port_configure(const struct frame_format *format)
{
    assert(!scheduled && format->frame_bytes <= MEMORY_BYTES && format->frame_bytes % format->burst_bytes == 0);
    if (!below(8))
        return 0;
    frame_bytes = format->frame_bytes;
    return MIN_SLOT_US;
}

void port_shift(const uint8_t *bytes, uint16_t count)
{
    static volatile uint8_t data_register;
    assert(count && !scheduled); /* a frame that awaits its edge is never disturbed */
    while (count--)
        data_register ^= *bytes++;
    pin_actions++;
}

void port_latch(bool absorb)
{
    (void)absorb;
    assert(!scheduled);
    pin_actions++;
}

void port_enable_rf(bool on)
{
    rf_on = on;
    pin_actions++;
}

void port_gate_rf(bool open)
{
    (void)open;
    assert(!scheduled); /* during playback only the edges move the gate */
    pin_actions++;
}

void port_mark_time(void) {}

bool port_schedule(uint32_t delay_us, uint8_t edge)
{
    assert(!scheduled && delay_us >= MIN_SLOT_US && delay_us <= 60000000 && edge < 2 * EDGE_BLOCK);
    scheduled = below(50);
    overruns += !scheduled;
    return scheduled;
}

void port_cancel(void) { scheduled = false; }

static uint16_t awkward_number(void)
{
    static const uint16_t ends[] = {0, MEMORY_BYTES, 0x8000, 0xFFFF};
    return (uint16_t)(below(3) ? below(MEMORY_BYTES) : ends[below(4)] + below(5) - 2);
}

static void put_crc_of(uint8_t *at, uint32_t address, uint32_t count)
{
    if (below(10) && address <= MEMORY_BYTES && count <= MEMORY_BYTES - address)
        put_u32(at, packet_crc(memory + address, (uint16_t)count));
}

/* Turns random bytes into a payload that has a fair chance of being accepted, and returns its length. */
static uint32_t make_plausible(uint8_t command, uint8_t *payload)
{
    uint16_t address = below(4) ? (uint16_t)(2 * frame_bytes) : awkward_number();
    uint16_t count = below(4) ? (uint16_t)(1 + below(4)) : awkward_number();
    uint32_t stride = 4u + frame_bytes;
    if (player.playing && below(2))
        address = MEMORY_BYTES / 2;
    put_u16(payload, address);
    switch (command) {
    case HELLO:
        return 4;
    case CONFIGURE:
        put_u16(payload, count);
        put_u16(payload + 2, below(2) ? count : (uint16_t)below(3));
        payload[6] %= 9;
        put_u16(payload + 7, (uint16_t)below(SILENCE_MS));
        put_crc_of(payload + 9, 0, count);
        return 13;
    case WRITE:
        for (uint32_t at = 2; at < 240; at += stride)
            put_u32(payload + at, below(2) << 31 | (uint32_t)!below(4) << 30 | (MIN_SLOT_US - 1 + below(30)));
        return 2 + below(below(2) ? 247 : 60);
    case READ:
        payload[2] %= 40;
        return 3;
    case SHOW:
        payload[2] %= 3;
        if (frame_bytes > 241 || below(2)) {
            put_crc_of(payload + 3, address, frame_bytes);
            return 7;
        }
        put_u32(payload + 3, packet_crc(payload + 7, frame_bytes));
        return 7u + frame_bytes;
    case LOOP:
        put_u32(payload, below(2) * below(9));
        return 4;
    case QUEUE:
    case COMMIT:
        put_u16(payload + 2, count);
        put_crc_of(payload + 4, address, count * stride);
        return 8;
    case PLAY:
        put_u16(payload, (uint16_t)below(3));
        return 2;
    case RF:
        payload[0] = (uint8_t)below(3);
        return 1;
    default:
        return command == SETUP ? below(249) : 0;
    }
}

static uint32_t encode(const uint8_t *packet, uint32_t length, uint8_t *wire)
{
    uint32_t code_at = 0, end = 1;
    for (uint32_t at = 0; at <= length; at++) {
        bool zero = at == length || !packet[at];
        if (!zero)
            wire[end++] = packet[at];
        if (zero || end - code_at == 255) {
            wire[code_at] = (uint8_t)(end - code_at);
            code_at = end++;
        }
    }
    return end - 1;
}

static void deliver(const uint8_t *wire, uint32_t length)
{
    while (length--)
        bridge_receive(*wire++);
    bridge_receive(0);
}

static void send_request(void)
{
    uint8_t packet[400], wire[410];
    for (uint32_t at = 0; at < sizeof packet; at++)
        packet[at] = (uint8_t)below(256);
    if (below(20))
        packet[1] = (uint8_t)(CONFIGURE + below(PROGRESS - 1));
    if (!below(100))
        packet[1] = HELLO;
    uint32_t length = 2 + (below(10) ? make_plausible(packet[1], packet + 2) : below(300));
    put_u32(packet + length, packet_crc(packet, (uint16_t)length));
    bool answerable = length + 4 <= PACKET_MAX_BYTES && !(packet[1] & 0x80);
    length = encode(packet, length + 4, wire);

    if (!below(5)) {
        if (below(2))
            wire[below(length)] ^= (uint8_t)(1 + below(255));
        else
            length = below(length - 1);
        answerable = false;
        damaged++;
    }
    unsigned long replies_before = reply_count, actions_before = pin_actions;
    deliver(wire, length);
    assert(reply_count == replies_before + answerable);
    assert(answerable || pin_actions == actions_before);
}

static void send_noise(void)
{
    uint8_t noise[1000];
    uint32_t length = below(sizeof noise), lowest = below(2) ? 0 : 1 + below(255);
    for (uint32_t at = 0; at < length; at++)
        noise[at] = (uint8_t)(lowest + below(256 - lowest));
    unsigned long before = reply_count + pin_actions;
    deliver(noise, length);
    assert(reply_count + pin_actions == before);
}

int main(int argc, char **argv)
{
    assert(argc == 3);
    seed = strtoull(argv[1], NULL, 10);
    memory = calloc(MEMORY_BYTES, 1); /* on the heap and of the exact size, so that the sanitizer guards both ends */
    bridge_init(memory, MEMORY_BYTES, "a name that is longer than a reply can hold");
    for (long round = atol(argv[2]); round > 0; round--) {
        unsigned long overruns_before = overruns;
        if (below(20))
            send_request();
        else
            send_noise();
        while (scheduled && below(3)) {
            scheduled = false;
            edges++;
            handovers += player.handover == HANDOVER_SHIFTED;
            bridge_on_edge();
        }
        bool silent = !below(100);
        silences += silent && (scheduled || rf_on);
        for (int ms = silent ? SILENCE_MS : 1; ms; ms--)
            bridge_tick();
        if (silent || overruns != overruns_before)
            assert(!scheduled && !rf_on);
    }
    printf("{\"edges\": %lu, \"overruns\": %lu, \"silences\": %lu, \"damaged\": %lu", edges, overruns, silences, damaged);
    printf(", \"handovers\": %lu", handovers);
    for (int result = 0; result < RESULTS; result++)
        printf(", \"result %d\": %lu", result, results[result]);
    puts("}");
    return 0;
}
