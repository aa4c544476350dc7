/* The commands of the protocol, and the timeout that makes the surface safe when the host falls silent. */
#include "bridge.h"

#include <stddef.h>
#include <string.h>

#include "packet.h"
#include "player.h"

#define PROTOCOL_VERSION 1
#define MAX_PAYLOAD_BYTES (PACKET_MAX_BYTES - 2 - PACKET_CRC_BYTES)
#define MAX_REPLY_PAYLOAD_BYTES 32
#define REPLY_HEADER_BYTES 3
#define REPLY_BIT 0x80
#define MAX_SLOT_US 60000000UL
#define NOWHERE 0xFFFF

enum command { HELLO = 1, CONFIGURE, WRITE, READ, SHOW, COMMIT, PLAY, STOP, SAFE, RF, STATUS, SETUP };

enum result {
    OK, UNKNOWN_COMMAND, BAD_ARGUMENT, NO_SESSION, NOT_CONFIGURED, BUSY, BAD_CHECKSUM, BAD_DURATION, NO_TABLE, TRIPPED
};

enum trip { TRIP_NONE, TRIP_SILENCE, TRIP_OVERRUN };

#define BEFORE_CONFIGURE (1u << HELLO | 1u << CONFIGURE | 1u << WRITE | 1u << READ | 1u << STATUS)
#define NOT_WHILE_PLAYING (1u << CONFIGURE | 1u << WRITE | 1u << SHOW | 1u << COMMIT | 1u << PLAY | 1u << SETUP)

static struct {
    uint8_t *memory; /* starts with the safe frame */
    uint16_t memory_bytes;
    const char *name;
    bool greeted, configured, rf_on;
    uint8_t trip;
    uint16_t table_start, table_end; /* equal when no table is committed */
    uint32_t min_slot_us;
    uint16_t silence_ms, silent_ms;
} device;

static struct packet_reader reader;

/* The last reply, kept so that a repeated request is answered but not carried out again. */
static struct {
    uint8_t bytes[REPLY_HEADER_BYTES + MAX_REPLY_PAYLOAD_BYTES + PACKET_CRC_BYTES];
    uint8_t length;
    uint32_t request_crc;
} reply;

static uint8_t *extend_reply(uint8_t count)
{
    reply.length += count;
    return reply.bytes + reply.length - count;
}

static void enable_rf(bool on)
{
    device.rf_on = on;
    port_enable_rf(on);
}

static void make_safe(enum trip trip)
{
    enable_rf(false);
    player_stop();
    player_show(device.memory, false);
    device.trip = (uint8_t)trip;
}

static bool in_memory(uint16_t address, uint32_t count)
{
    return address <= device.memory_bytes && count <= (uint16_t)(device.memory_bytes - address);
}

static enum result verify(uint16_t address, uint32_t count, const uint8_t *crc)
{
    if (!in_memory(address, count))
        return BAD_ARGUMENT;
    return packet_crc(device.memory + address, (uint16_t)count) == get_u32(crc) ? OK : BAD_CHECKSUM;
}

static enum result store(uint16_t address, const uint8_t *bytes, uint8_t count)
{
    if (!count || !in_memory(address, count) || (device.configured && address < player_format.frame_bytes))
        return BAD_ARGUMENT;
    uint8_t *start = device.memory + address;
    memcpy(start, bytes, count);
    if (address < device.table_end && address + count > device.table_start)
        device.table_end = device.table_start;
    if (player.latched && start < player.latched + player_format.frame_bytes && start + count > player.latched)
        player.latched = NULL;
    return OK;
}

static enum result hello(const uint8_t *nonce)
{
    if (player.playing || device.rf_on)
        make_safe(TRIP_NONE);
    device.greeted = true;
    device.configured = false;
    device.table_end = device.table_start;
    device.trip = TRIP_NONE;
    memcpy(extend_reply(4), nonce, 4);
    *extend_reply(1) = PROTOCOL_VERSION;
    *extend_reply(1) = MAX_PAYLOAD_BYTES;
    put_u16(extend_reply(2), device.memory_bytes);
    for (const char *name = device.name; *name && reply.length < REPLY_HEADER_BYTES + MAX_REPLY_PAYLOAD_BYTES; name++)
        *extend_reply(1) = (uint8_t)*name;
    return OK;
}

static enum result configure(const uint8_t *payload)
{
    uint8_t options = payload[6];
    uint16_t silence_ms = get_u16(payload + 7);
    struct frame_format format = {
        get_u16(payload), get_u16(payload + 2), get_u16(payload + 4), options & 3, options >> 2 & 1,
    };
    if (device.configured)
        return BUSY;
    if (!format.frame_bytes || !format.burst_bytes || format.frame_bytes % format.burst_bytes || options > 7 ||
        !silence_ms)
        return BAD_ARGUMENT;
    enum result result = verify(0, format.frame_bytes, payload + 9);
    if (result != OK)
        return result;
    if (!(device.min_slot_us = port_configure(&format)))
        return BAD_ARGUMENT;
    if (format.frame_bytes != player_format.frame_bytes)
        player.latched = NULL;
    player_format = format;
    device.silence_ms = silence_ms;
    device.configured = true;
    put_u32(extend_reply(4), device.min_slot_us);
    return OK;
}

static enum result read_memory(uint16_t address, uint8_t count)
{
    if (count > MAX_REPLY_PAYLOAD_BYTES || !in_memory(address, count))
        return BAD_ARGUMENT;
    memcpy(extend_reply(count), device.memory + address, count);
    return OK;
}

static enum result show(const uint8_t *payload, uint8_t frame_bytes)
{
    uint16_t address = get_u16(payload);
    if (payload[2] > 1 || (frame_bytes && frame_bytes != player_format.frame_bytes))
        return BAD_ARGUMENT;
    if (device.trip)
        return TRIPPED;
    enum result result = frame_bytes ? store(address, payload + 7, frame_bytes) : OK;
    if (result == OK)
        result = verify(address, player_format.frame_bytes, payload + 3);
    if (result == OK)
        player_show(device.memory + address, payload[2]);
    return result;
}

static enum result commit(uint16_t address, uint16_t steps, const uint8_t *crc)
{
    uint32_t stride = (uint32_t)STEP_HEADER_BYTES + player_format.frame_bytes;
    device.table_end = device.table_start;
    if (!steps || stride > device.memory_bytes)
        return BAD_ARGUMENT;
    enum result result = verify(address, steps * stride, crc);
    if (result != OK)
        return result;
    uint16_t end = address;
    for (; steps; steps--, end += (uint16_t)stride) {
        uint32_t duration_us = get_u32(device.memory + end) & ~STEP_ABSORB_BIT;
        if (duration_us < device.min_slot_us || duration_us > MAX_SLOT_US)
            return BAD_DURATION;
    }
    device.table_start = address;
    device.table_end = end;
    return OK;
}

static enum result play(uint16_t repeats)
{
    if (device.trip)
        return TRIPPED;
    if (device.table_start == device.table_end)
        return NO_TABLE;
    player_start(device.memory + device.table_start, device.memory + device.table_end, repeats, device.min_slot_us);
    return OK;
}

static enum result status(void)
{
    uint8_t lines;
    const uint8_t *latched;
    uint32_t steps_begun;
    do { /* again, if an edge came between the reads */
        steps_begun = player.steps_begun;
        latched = player.latched;
        lines = (uint8_t)(player.playing | device.rf_on << 1 | player.absorbing << 2);
    } while (steps_begun != player.steps_begun);
    *extend_reply(1) = lines;
    *extend_reply(1) = device.trip;
    put_u16(extend_reply(2), latched ? (uint16_t)(latched - device.memory) : NOWHERE);
    put_u32(extend_reply(4), steps_begun);
    return OK;
}

static enum result execute(uint8_t command, const uint8_t *payload, uint8_t length)
{
    if (command < HELLO || command > SETUP)
        return UNKNOWN_COMMAND;
    if (!device.greeted && command != HELLO)
        return NO_SESSION;
    if (!device.configured && !(BEFORE_CONFIGURE >> command & 1))
        return NOT_CONFIGURED;
    if (player.playing && NOT_WHILE_PLAYING >> command & 1)
        return BUSY;

    switch ((enum command)command) {
    case HELLO:
        return length == 4 ? hello(payload) : BAD_ARGUMENT;
    case CONFIGURE:
        return length == 13 ? configure(payload) : BAD_ARGUMENT;
    case WRITE:
        return length > 2 ? store(get_u16(payload), payload + 2, (uint8_t)(length - 2)) : BAD_ARGUMENT;
    case READ:
        return length == 3 ? read_memory(get_u16(payload), payload[2]) : BAD_ARGUMENT;
    case SHOW:
        return length >= 7 ? show(payload, (uint8_t)(length - 7)) : BAD_ARGUMENT;
    case COMMIT:
        return length == 8 ? commit(get_u16(payload), get_u16(payload + 2), payload + 4) : BAD_ARGUMENT;
    case PLAY:
        return length == 2 ? play(get_u16(payload)) : BAD_ARGUMENT;
    case STATUS:
        return length == 0 ? status() : BAD_ARGUMENT;
    case STOP:
        if (length)
            return BAD_ARGUMENT;
        player_stop();
        break;
    case SAFE:
        if (length)
            return BAD_ARGUMENT;
        make_safe(TRIP_NONE);
        break;
    case RF:
        if (length != 1 || payload[0] > 1)
            return BAD_ARGUMENT;
        if (payload[0] && device.trip)
            return TRIPPED;
        enable_rf(payload[0]);
        break;
    case SETUP:
        if (!length)
            return BAD_ARGUMENT;
        port_shift(payload, length);
        break;
    }
    return OK;
}

__attribute__((noinline)) static void answer(const uint8_t *request, uint8_t length)
{
    if (request[1] & REPLY_BIT) /* an echo of our own, as from a looped-back cable */
        return;
    device.silent_ms = 0;
    uint32_t crc = get_u32(request + length);
    if (!reply.length || request[0] != reply.bytes[0] || crc != reply.request_crc) {
        reply.request_crc = crc;
        reply.length = REPLY_HEADER_BYTES;
        reply.bytes[0] = request[0];
        reply.bytes[1] = request[1] | REPLY_BIT;
        reply.bytes[2] = (uint8_t)execute(request[1], request + 2, (uint8_t)(length - 2));
    }
    packet_send(reply.bytes, reply.length);
}

void bridge_init(uint8_t *memory, uint16_t memory_bytes, const char *name)
{
    uint8_t boot_notice[REPLY_HEADER_BYTES + PACKET_CRC_BYTES] = {0, REPLY_BIT, OK};
    device.memory = memory;
    device.memory_bytes = memory_bytes;
    device.name = name;
    packet_send(boot_notice, REPLY_HEADER_BYTES);
}

void bridge_receive(uint8_t byte)
{
    uint8_t length = packet_read(&reader, byte);
    if (length)
        answer(reader.bytes, length);
}

void bridge_tick(void)
{
    if (player.overrun)
        make_safe(TRIP_OVERRUN);
    else if ((player.playing || device.rf_on) && device.silent_ms++ >= device.silence_ms)
        make_safe(TRIP_SILENCE);
}
