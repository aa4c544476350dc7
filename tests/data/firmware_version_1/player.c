#include "player.h"

#include <stddef.h>

#include "packet.h"

volatile struct player_state player;
struct frame_format player_format;

static const uint8_t *first_step, *end_of_steps;
static const uint8_t *coming_step; /* shifted, and waiting for its edge; NULL when the table's end is next */
static uint16_t repeats_left;

static void shift(const uint8_t *frame)
{
    for (const uint8_t *end = frame + player_format.frame_bytes; frame < end; frame += player_format.burst_bytes)
        port_shift(frame, player_format.burst_bytes);
}

static bool absorbs(const uint8_t *step) { return step[STEP_HEADER_BYTES - 1] >> 7; }

/* The edge is scheduled only once the frame is whole, so a late shift latches nothing. */
static void prepare(const uint8_t *step, uint32_t delay_us)
{
    enum edge edge = EDGE_END;
    coming_step = step;
    if (step) {
        shift(step + STEP_HEADER_BYTES);
        edge = absorbs(step) ? EDGE_ABSORB : EDGE_REFLECT;
    }
    if (!port_schedule(delay_us, edge))
        player.overrun = true;
}

void player_show(const uint8_t *frame, bool absorb)
{
    shift(frame);
    port_latch(absorb);
    player.latched = frame;
    player.absorbing = absorb;
}

void player_start(const uint8_t *table, const uint8_t *table_end, uint16_t repeats, uint32_t lead_us)
{
    first_step = table;
    end_of_steps = table_end;
    repeats_left = repeats;
    player.steps_begun = 0;
    player.playing = true;
    port_mark_time();
    prepare(table, lead_us);
}

void player_stop(void)
{
    port_cancel();
    player.playing = player.overrun = false;
}

void bridge_on_edge(void)
{
    const uint8_t *step = coming_step;
    if (!step) {
        player.playing = false;
        return;
    }
    player.latched = step + STEP_HEADER_BYTES;
    player.absorbing = absorbs(step);
    player.steps_begun++;

    const uint8_t *next = step + STEP_HEADER_BYTES + player_format.frame_bytes;
    if (next == end_of_steps)
        next = repeats_left && !--repeats_left ? NULL : first_step;
    prepare(next, get_u32(step) & ~STEP_ABSORB_BIT);
}
