#include "port_avr.h"

#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
#include <avr/wdt.h>
#include <util/atomic.h>
#include <util/delay.h>

#include "bridge.h"

#if F_CPU != 16000000UL
#error "The bridge needs a 16 MHz board."
#endif

#ifndef BRIDGE_BAUD
#define BRIDGE_BAUD 1000000UL /* if you change it, set baud in the lab file too */
#endif

/* Latch is OC1A and trigger is OC1B. They and the SPI pins are on port B. */
#if defined(__AVR_ATmega328P__)
#define CHIP_NAME "atmega328p"
#define MEMORY_BYTES 1472
#define RECEIVE_VECTOR USART_RX_vect
#define LATCH _BV(PB1) /* D9 */
#define TRIGGER _BV(PB2) /* D10, which is also SS */
#define SPI_OUTPUTS (_BV(PB3) | _BV(PB5)) /* D11 data, D13 clock */
#define LINES_PORT PORTD
#define LINES_DDR DDRD
#define SELECT _BV(PD7) /* D7 */
#define ABSORB _BV(PD6) /* D6 */
#define RF_ENABLE _BV(PD5) /* D5 */
#define BLOCK _BV(PD4) /* D4 */
#elif defined(__AVR_ATmega2560__)
#define CHIP_NAME "atmega2560"
#define MEMORY_BYTES 7616
#define RECEIVE_VECTOR USART0_RX_vect
#define LATCH _BV(PB5) /* D11 */
#define TRIGGER _BV(PB6) /* D12 */
#define SPI_OUTPUTS (_BV(PB2) | _BV(PB1) | _BV(PB0)) /* D51 data, D52 clock, and SS, which must not be an input */
#define LINES_PORT PORTA
#define LINES_DDR DDRA
#define SELECT _BV(PA0) /* D22 */
#define ABSORB _BV(PA1) /* D23 */
#define RF_ENABLE _BV(PA2) /* D24 */
#define BLOCK _BV(PA3) /* D25 */
#else
#error "The bridge runs on an ATmega328P (Uno, Nano) or an ATmega2560 (Mega)."
#endif

#define TICKS_PER_US 2
#define PULSE_US 20
#define MARGIN_TICKS 8 /* longer than it takes to connect or disconnect the compare outputs */
#define HOP_TICKS 0x8000u /* a wait beyond the 16-bit timer's reach is made of hops */
#define MAX_SHIFT_US 16000 /* less than a hop, so that lateness can be told from the counter */
#define RING_BYTES (BRIDGE_BACKLOG_BYTES + 1) /* a power of two */

static uint8_t memory[MEMORY_BYTES];

static volatile uint8_t ring[RING_BYTES], ring_head;
static volatile uint8_t milliseconds;

enum phase { IDLE, HOPPING, AWAITING_EDGE, IN_PULSE };

static volatile uint8_t phase;
static uint8_t coming_edge;
static uint16_t reference_ticks; /* the counter at the last edge or mark, or at the coming match */
static uint32_t ticks_beyond_match;
static volatile bool rf_enabled, gate_closed;

/* Inlined, this is one instruction, so the main loop cannot undo what an interrupt does to another line. */
__attribute__((always_inline)) static inline void set_line(uint8_t line, bool high)
{
    if (high)
        LINES_PORT |= line;
    else
        LINES_PORT &= (uint8_t)~line;
}

ISR(RECEIVE_VECTOR)
{
    uint8_t head = ring_head;
    ring[head] = UDR0;
    ring_head = (head + 1) & (RING_BYTES - 1); /* an overflow loses bytes, which the CRC then notices */
}

ISR(TIMER0_COMPA_vect) { milliseconds++; }

void port_send(uint8_t byte)
{
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = byte;
}

uint32_t port_configure(const struct frame_format *format)
{
    uint8_t halvings = 1; /* the SPI clock is 16 MHz >> halvings */
    while (16000u >> halvings > format->spi_khz)
        if (++halvings > 7)
            return 0;

    /* The cycles from an edge until the next is scheduled, and half as much again for serial interrupts. */
    uint16_t bursts = format->frame_bytes / format->burst_bytes;
    uint32_t cycles = 900 + (uint32_t)format->frame_bytes * ((8u << halvings) + 16) + (uint32_t)bursts * 48;
    uint32_t slot_us = cycles * 3 / 32;
    if (slot_us > MAX_SHIFT_US)
        return 0;

    SPSR = halvings & 1 && halvings < 7 ? _BV(SPI2X) : 0;
    SPCR = (uint8_t)(_BV(SPE) | _BV(MSTR) | format->spi_mode << CPHA | (halvings - 1) / 2);

    /* The port drives the latch pin between edges, and the compare unit during them: give both the idle level. Until
     * now the pin was an input, so that a reset latches nothing at either polarity. */
    PORTB = format->latch_active_low ? PORTB | LATCH : PORTB & (uint8_t)~LATCH;
    TCCR1A = format->latch_active_low ? _BV(COM1A1) | _BV(COM1A0) : _BV(COM1A1);
    TCCR1C = _BV(FOC1A);
    TCCR1A = 0;
    DDRB |= LATCH;
    return slot_us < 200 ? 200 : slot_us;
}

void port_shift(const uint8_t *bytes, uint16_t count)
{
    set_line(SELECT, false);
    while (count--) {
        SPDR = *bytes++;
        loop_until_bit_is_set(SPSR, SPIF);
    }
    set_line(SELECT, true);
}

void port_latch(bool absorb)
{
    PORTB ^= LATCH;
    set_line(ABSORB, absorb);
    _delay_us(PULSE_US);
    PORTB ^= LATCH;
}

/* Interrupts must be off. */
__attribute__((always_inline)) static inline void drive_rf_enable(void)
{
    set_line(RF_ENABLE, rf_enabled && !gate_closed);
}

void port_enable_rf(bool on)
{
    rf_enabled = on;
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) { drive_rf_enable(); }
}

void port_gate_rf(bool open)
{
    gate_closed = !open;
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) { drive_rf_enable(); }
}

static inline void set_match(uint16_t ticks)
{
    OCR1A = ticks;
    OCR1B = ticks;
}

static inline void disarm(void)
{
    TCCR1A = 0;
    TIMSK1 = 0;
    phase = IDLE;
}

/* The last stretch of a long wait is at least a quarter of the timer's period, so no interrupt is too late for it. */
static inline uint16_t next_stretch(void)
{
    return ticks_beyond_match < HOP_TICKS + HOP_TICKS / 2 ? (uint16_t)ticks_beyond_match : HOP_TICKS;
}

static void arm(uint16_t stretch_ticks)
{
    reference_ticks += stretch_ticks;
    ticks_beyond_match -= stretch_ticks;
    set_match(reference_ticks);
    TIFR1 = _BV(OCF1A);
    phase = ticks_beyond_match ? HOPPING : AWAITING_EDGE;
    if (!ticks_beyond_match && !(coming_edge & EDGE_END))
        TCCR1A = _BV(COM1A0) | _BV(COM1B0); /* toggle both pins at each match: twice makes a pulse */
    TIMSK1 = _BV(OCIE1A);
}

void port_mark_time(void)
{
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE) { reference_ticks = TCNT1; }
}

bool port_schedule(uint32_t delay_us, uint8_t edge)
{
    bool in_time;
    coming_edge = edge;
    if (edge & EDGE_BLOCK)
        LINES_DDR |= BLOCK; /* only now, since a board wired for version 1 may have something else on this pin */
    ticks_beyond_match = delay_us * TICKS_PER_US;
    uint16_t stretch_ticks = next_stretch();
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE)
    {
        in_time = (uint16_t)(TCNT1 - reference_ticks) < stretch_ticks - 2 * MARGIN_TICKS;
        if (in_time)
            arm(stretch_ticks);
    }
    return in_time;
}

void port_cancel(void)
{
    while (phase != IDLE) {
        ATOMIC_BLOCK(ATOMIC_RESTORESTATE)
        {
            if (phase != IN_PULSE && (uint16_t)(reference_ticks - TCNT1) > MARGIN_TICKS && bit_is_clear(TIFR1, OCF1A))
                disarm();
        }
    }
}

ISR(TIMER1_COMPA_vect)
{
    uint8_t edge = coming_edge;
    if (phase == AWAITING_EDGE) {
        gate_closed = edge & EDGE_QUIET;
        drive_rf_enable();
    }
    if (phase == AWAITING_EDGE && !(edge & EDGE_END)) {
        set_line(ABSORB, edge & EDGE_ABSORB);
        set_line(BLOCK, edge & EDGE_BLOCK);
        set_match(reference_ticks + PULSE_US * TICKS_PER_US);
        phase = IN_PULSE;
    } else if (phase == HOPPING) {
        arm(next_stretch());
    } else {
        set_line(BLOCK, false);
        disarm();
        sei(); /* shifting a frame takes longer than the serial receiver can wait */
        bridge_on_edge();
        cli();
    }
}

static void set_up_hardware(void)
{
    cli();
    /* A reset makes every pin an input, so the watchdog drops RF-enable if the main loop or its clock should stop. A
     * flag left from such a reset would keep the watchdog running in the bootloader, and so prevent flashing. */
    MCUSR = 0;
    wdt_enable(WDTO_500MS);

    set_line(SELECT, true);
    LINES_DDR |= SELECT | ABSORB | RF_ENABLE;
    PORTB &= (uint8_t) ~(TRIGGER | SPI_OUTPUTS); /* a bootloader may have left its LED on */
    DDRB |= TRIGGER | SPI_OUTPUTS;

    UCSR0A = _BV(U2X0);
    UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);
    UBRR0 = (F_CPU / 4 / BRIDGE_BAUD - 1) / 2;
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);

    /* The Arduino core has both timers running in PWM modes. */
    TCCR0B = TCCR1B = 0;
    TCNT0 = 0;
    TCCR0A = _BV(WGM01);
    TCCR0B = _BV(CS01) | _BV(CS00);
    OCR0A = F_CPU / 64 / 1000 - 1;
    TIMSK0 = _BV(OCIE0A);
    disarm();
    TCCR1B = _BV(CS11);

    set_sleep_mode(SLEEP_MODE_IDLE);
    sleep_enable();
    sei();
}

void bridge_avr_run(void)
{
    uint8_t ticked_ms = 0, tail = 0;
    set_up_hardware();
    bridge_init(memory, sizeof memory, CHIP_NAME);
    for (;;) {
        for (; tail != ring_head && ticked_ms == milliseconds; tail = (tail + 1) & (RING_BYTES - 1))
            bridge_receive(ring[tail]);
        for (; ticked_ms != milliseconds; ticked_ms++) {
            bridge_tick();
            wdt_reset();
        }
        cli();
        if (tail == ring_head) {
            sei(); /* takes effect after the next instruction, so no byte slips in before the sleep */
            sleep_cpu();
        }
        sei();
    }
}
