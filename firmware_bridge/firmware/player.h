/* Puts frames on the surface: one at once, or a table on the port's timer. */
#ifndef PLAYER_H
#define PLAYER_H

#include "bridge.h"

#define STEP_HEADER_BYTES 4
#define STEP_ABSORB_BIT UINT32_C(0x80000000)
#define STEP_QUIET_BIT UINT32_C(0x40000000)

/* How far a queued table is from taking over. */
enum handover { HANDOVER_NONE, HANDOVER_QUEUED, HANDOVER_SHIFTED };

/* While `playing`, the timer interrupt writes these, and the main loop only reads them. */
struct player_state {
    const uint8_t *latched; /* NULL if there is no copy of the latched frame */
    uint32_t steps_begun;
    uint32_t blocks_begun;
    uint32_t handed_over_at; /* the blocks begun before the first of the table that is playing */
    uint8_t handover;
    bool absorbing;
    bool playing;
    bool looping; /* blocks are marked, and the gate closes at the end; it stays set after a loop that was cut short */
    bool overrun; /* an edge could not be scheduled; `playing` stays set until `player_stop` */
};

extern volatile struct player_state player;
extern struct frame_format player_format;

void player_show(const uint8_t *frame, bool absorb);

/* The first step begins after `lead_us`. With `repeats` 0 the table repeats until stopped. */
void player_start(const uint8_t *table, const uint8_t *table_end, uint32_t repeats, uint32_t lead_us, bool looping);

/* Have this table take over at a block's end. No other may be waiting. */
void player_queue(const uint8_t *table, const uint8_t *table_end);

/* Whether playback still needs any of these bytes. */
bool player_needs(const uint8_t *start, const uint8_t *end);

/* Begin no block but the one that is already shifted. */
void player_finish(void);

void player_stop(void);

#endif
