/* Puts frames on the surface: one at once, or a table on the port's timer. */
#ifndef PLAYER_H
#define PLAYER_H

#include "bridge.h"

#define STEP_HEADER_BYTES 4
#define STEP_ABSORB_BIT UINT32_C(0x80000000)

/* While `playing`, the timer interrupt writes these, and the main loop only reads them. */
struct player_state {
    const uint8_t *latched; /* NULL if there is no copy of the latched frame */
    uint32_t steps_begun;
    bool absorbing;
    bool playing;
    bool overrun; /* an edge could not be scheduled; `playing` stays set until `player_stop` */
};

extern volatile struct player_state player;
extern struct frame_format player_format;

void player_show(const uint8_t *frame, bool absorb);

/* The first step begins after `lead_us`. With `repeats` 0 the table repeats until stopped. */
void player_start(const uint8_t *table, const uint8_t *table_end, uint16_t repeats, uint32_t lead_us);

void player_stop(void);

#endif
