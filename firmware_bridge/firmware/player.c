#include "player.h"

#include <stddef.h>

#include "packet.h"

volatile struct player_state player;
struct frame_format player_format;

/* Volatile, so that the main loop's accesses keep their order with those of `player.handover`, which guards them. */
static const uint8_t *volatile first_step, *volatile end_of_steps, *volatile queued_first, *volatile queued_end;
static const uint8_t *coming_step; /* shifted, and waiting for its edge; NULL when the table's end is next */
static uint32_t repeats_left;
static volatile bool finishing;

static void shift(const uint8_t *frame)
{
    for (const uint8_t *end = frame + player_format.frame_bytes; frame < end; frame += player_format.burst_bytes)
        port_shift(frame, player_format.burst_bytes);
}

static bool absorbs(const uint8_t *step) { return step[STEP_HEADER_BYTES - 1] >> 7; }

static bool is_quiet(const uint8_t *step) { return step[STEP_HEADER_BYTES - 1] >> 6 & 1; }

/* The edge is scheduled only once the frame is whole, so a late shift latches nothing. */
static void prepare(const uint8_t *step, uint32_t delay_us)
{
    uint8_t edge = player.looping ? EDGE_END | EDGE_QUIET : EDGE_END;
    coming_step = step;
    if (step) {
        shift(step + STEP_HEADER_BYTES);
        edge = absorbs(step) ? EDGE_ABSORB : 0;
        if (is_quiet(step))
            edge |= EDGE_QUIET;
        if (player.looping && step == first_step)
            edge |= EDGE_BLOCK;
    }
    if (!port_schedule(delay_us, edge))
        player.overrun = true;
}

/* The first step of the block after this one, or NULL if there is none. */
static const uint8_t *next_block(void)
{
    if (finishing || (repeats_left && !--repeats_left))
        return NULL;
    if (player.handover == HANDOVER_QUEUED) {
        first_step = queued_first;
        end_of_steps = queued_end;
        player.handover = HANDOVER_SHIFTED;
    }
    return first_step;
}

void player_show(const uint8_t *frame, bool absorb)
{
    shift(frame);
    port_latch(absorb);
    player.latched = frame;
    player.absorbing = absorb;
    port_gate_rf(true);
}

void player_start(const uint8_t *table, const uint8_t *table_end, uint32_t repeats, uint32_t lead_us, bool looping)
{
    first_step = table;
    end_of_steps = table_end;
    repeats_left = repeats;
    finishing = false;
    player.steps_begun = player.blocks_begun = player.handed_over_at = 0;
    player.handover = HANDOVER_NONE;
    player.looping = looping;
    player.playing = true;
    port_mark_time();
    prepare(table, lead_us);
}

void player_queue(const uint8_t *table, const uint8_t *table_end)
{
    queued_first = table;
    queued_end = table_end;
    player.handover = HANDOVER_QUEUED;
}

/* During a handover the interrupt may change the table at any moment, so every byte counts as needed. */
bool player_needs(const uint8_t *start, const uint8_t *end)
{
    return player.playing && (player.handover || (start < end_of_steps && end > first_step));
}

void player_finish(void) { finishing = true; }

void player_stop(void)
{
    port_cancel();
    if (player.playing && player.looping)
        port_gate_rf(false);
    player.playing = player.overrun = false;
}

void bridge_on_edge(void)
{
    const uint8_t *step = coming_step;
    if (!step) {
        player.playing = player.looping = false;
        return;
    }
    player.latched = step + STEP_HEADER_BYTES;
    player.absorbing = absorbs(step);
    player.steps_begun++;
    if (step == first_step) {
        if (player.handover == HANDOVER_SHIFTED) {
            player.handed_over_at = player.blocks_begun;
            player.handover = HANDOVER_NONE;
        }
        player.blocks_begun++;
    }

    const uint8_t *next = step + STEP_HEADER_BYTES + player_format.frame_bytes;
    if (next == end_of_steps)
        next = next_block();
    prepare(next, get_u32(step) & ~(STEP_ABSORB_BIT | STEP_QUIET_BIT));
}
