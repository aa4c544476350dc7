#include "packet.h"

#include "bridge.h"

#ifdef __FLASH
#define IN_FLASH __flash /* an AVR would otherwise copy the table into its small RAM */
#else
#define IN_FLASH
#endif

/* The CRC is linear, so a byte's table entry is the XOR of the entries of its bits. */
#define TERM(byte, bit, entry) ((byte) >> (bit) & 1 ? entry##UL : 0)
#define ENTRY(b)                                                                                                       \
    (TERM(b, 0, 0x77073096) ^ TERM(b, 1, 0xEE0E612C) ^ TERM(b, 2, 0x076DC419) ^ TERM(b, 3, 0x0EDB8832) ^               \
     TERM(b, 4, 0x1DB71064) ^ TERM(b, 5, 0x3B6E20C8) ^ TERM(b, 6, 0x76DC4190) ^ TERM(b, 7, 0xEDB88320))
#define ENTRIES_4(b) ENTRY(b), ENTRY((b) + 1), ENTRY((b) + 2), ENTRY((b) + 3)
#define ENTRIES_16(b) ENTRIES_4(b), ENTRIES_4((b) + 4), ENTRIES_4((b) + 8), ENTRIES_4((b) + 12)
#define ENTRIES_64(b) ENTRIES_16(b), ENTRIES_16((b) + 16), ENTRIES_16((b) + 32), ENTRIES_16((b) + 48)

static const IN_FLASH uint32_t crc_table[256] = {ENTRIES_64(0), ENTRIES_64(64), ENTRIES_64(128), ENTRIES_64(192)};

uint32_t packet_crc(const uint8_t *bytes, uint16_t count)
{
    uint32_t crc = 0xFFFFFFFFUL;
    while (count--)
        crc = crc_table[(uint8_t)((uint8_t)crc ^ *bytes++)] ^ crc >> 8;
    return ~crc;
}

static inline void append(struct packet_reader *reader, uint8_t byte)
{
    if (reader->length < PACKET_MAX_BYTES)
        reader->bytes[reader->length++] = byte;
    else
        reader->too_long = true;
}

/* Kept out of line, so that the path of an ordinary byte saves few registers. */
__attribute__((noinline)) static uint8_t finish(struct packet_reader *reader)
{
    bool whole = !reader->too_long && !reader->left_in_block && reader->length >= 2 + PACKET_CRC_BYTES;
    uint8_t length = (uint8_t)(reader->length - PACKET_CRC_BYTES);
    reader->length = reader->left_in_block = 0;
    reader->zero_follows = reader->too_long = false;
    return whole && packet_crc(reader->bytes, length) == get_u32(reader->bytes + length) ? length : 0;
}

uint8_t packet_read(struct packet_reader *reader, uint8_t byte)
{
    if (!byte)
        return finish(reader);
    if (reader->left_in_block) {
        reader->left_in_block--;
        append(reader, byte);
    } else {
        if (reader->zero_follows)
            append(reader, 0);
        reader->left_in_block = (uint8_t)(byte - 1);
        reader->zero_follows = byte != 0xFF;
    }
    return 0;
}

void packet_send(uint8_t *body, uint8_t length)
{
    put_u32(body + length, packet_crc(body, length));
    length += PACKET_CRC_BYTES;
    port_send(0);
    for (uint8_t start = 0; start <= length; start++) {
        uint8_t end = start;
        while (end < length && body[end])
            end++;
        port_send((uint8_t)(end - start + 1));
        while (start < end)
            port_send(body[start++]);
    }
    port_send(0);
}
