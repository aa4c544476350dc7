/* The portable core of the irsctl bridge: protocol version 1, C99, no allocation. */
#ifndef BRIDGE_H
#define BRIDGE_H

#include <stdbool.h>
#include <stdint.h>

/* ---- What a port calls ---- */

/* Once, with the serial line ready. `memory` holds frames and tables; `name` has at most 24 characters. */
void bridge_init(uint8_t *memory, uint16_t memory_bytes, const char *name);

/* From the main loop, for each byte from the host. */
void bridge_receive(uint8_t byte);

/* From the main loop, once for each millisecond. Calls that fell behind may be made up in a burst. */
void bridge_tick(void);

/* When a scheduled edge and its pulse are over. It shifts the next frame, so call it from an interrupt that the main
 * loop cannot delay, with the serial interrupt enabled. */
void bridge_on_edge(void);

/* ---- What a port provides ---- */

struct frame_format {
    uint16_t frame_bytes;
    uint16_t burst_bytes;
    uint16_t spi_khz; /* an upper limit */
    uint8_t spi_mode;
    bool latch_active_low;
};

enum edge {
    EDGE_REFLECT, /* pulse latch and trigger, and lower the absorb line */
    EDGE_ABSORB,  /* pulse latch and trigger, and raise the absorb line */
    EDGE_END      /* change no pin */
};

/* Send one byte to the host. It may block. */
void port_send(uint8_t byte);

/* Set up SPI and the latch pin. Returns the shortest slot in microseconds, or 0, with nothing changed, to refuse. */
uint32_t port_configure(const struct frame_format *format);

/* Lower select, send the bytes with the top bit first, and raise select. */
void port_shift(const uint8_t *bytes, uint16_t count);

/* Pulse the latch now, with no trigger, and set the absorb line. */
void port_latch(bool absorb);

void port_enable_rf(bool on);

/* Count the next delay from now. */
void port_mark_time(void);

/* Have an edge happen `delay_us` after the last edge or mark. Returns false, with nothing scheduled, if that is too
 * soon. */
bool port_schedule(uint32_t delay_us, enum edge edge);

/* Withdraw the scheduled edge, if any. An edge that has begun completes first, `bridge_on_edge` included. */
void port_cancel(void);

#endif
