/* Framing: COBS between zero bytes, with a CRC-32 after each packet's body. */
#ifndef PACKET_H
#define PACKET_H

#include <stdbool.h>
#include <stdint.h>

#define PACKET_MAX_BYTES 254
#define PACKET_CRC_BYTES 4

struct packet_reader {
    uint8_t bytes[PACKET_MAX_BYTES];
    uint8_t length;
    uint8_t left_in_block;
    bool zero_follows;
    bool too_long;
};

/* Returns the length of the body in `reader->bytes` if this byte completes an intact packet, and otherwise 0. */
uint8_t packet_read(struct packet_reader *reader, uint8_t byte);

/* Append the CRC to a body of under 250 bytes, which must have room for it, and send the packet. */
void packet_send(uint8_t *body, uint8_t length);

uint32_t packet_crc(const uint8_t *bytes, uint16_t count);

static inline uint16_t get_u16(const uint8_t *at) { return (uint16_t)(at[0] | (uint16_t)at[1] << 8); }

static inline uint32_t get_u32(const uint8_t *at) { return get_u16(at) | (uint32_t)get_u16(at + 2) << 16; }

static inline void put_u16(uint8_t *at, uint16_t value)
{
    at[0] = (uint8_t)value;
    at[1] = (uint8_t)(value >> 8);
}

static inline void put_u32(uint8_t *at, uint32_t value)
{
    put_u16(at, (uint16_t)value);
    put_u16(at + 2, (uint16_t)(value >> 16));
}

#endif
