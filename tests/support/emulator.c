/* Runs the bridge firmware in libsimavr, and logs its pins. emulator.py loads this as a shared library.
 *
 * Four parts follow the datasheet here, where simavr 1.6 does not: the time that an SPI byte takes, the serial
 * receiver's two-byte buffer, UDRE while the transmitter is off, and the register behind OC1A, which FOC1A can set.
 */
#include <avr_spi.h>
#include <avr_timer.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_core.h>
#include <sim_elf.h>
#include <stdlib.h>
#include <string.h>

enum { LATCH, TRIGGER, SELECT, ABSORB, RF_ENABLE, BLOCK, PINS, SPI_BYTE = PINS, SERIAL_BYTE };
enum { MCUSR = 0x54, TIMSK0 = 0x6E, TCCR1A = 0x80, TCCR1C = 0x82 };
enum { EXTRF = 0x02, FOC1A = 0x80, RXC = 0x80, UDRE = 0x20, RXEN = 0x10, TXEN = 0x08, SPIF = 0x80, FLOATING = 2 };
enum { QUEUE = 1 << 16 };

struct event {
    uint64_t cycle;
    uint32_t kind, value;
};

struct emulator {
    /* emulator.py reads these seven */
    uint64_t cycle, event_count, queued_bytes, receiver_overruns, compare_mismatches, lowest_stack, spi_setting;
    struct event events[QUEUE];

    avr_t *avr;
    avr_uart_t *uart;
    avr_spi_t *spi;
    uint8_t pin_port[PINS], pin_mask[PINS], level[PINS];
    uint8_t queue[QUEUE], received[2], received_count, spi_byte, oc1a;
    uint16_t queue_start;
};

static void log_event(struct emulator *self, uint32_t kind, uint32_t value)
{
    self->events[self->event_count++] = (struct event){self->avr->cycle, kind, value};
}

static avr_cycle_count_t spi_done(avr_t *avr, avr_cycle_count_t when, void *param)
{
    struct emulator *self = param;
    avr->data[self->spi->r_spsr] |= SPIF;
    log_event(self, SPI_BYTE, self->spi_byte);
    return 0;
}

static void spi_write(avr_t *avr, avr_io_addr_t address, uint8_t byte, void *param)
{
    static const int dividers[] = {4, 16, 64, 128};
    struct emulator *self = param;
    uint8_t control = avr->data[self->spi->r_spcr];
    int divider = dividers[control & 3] >> (avr->data[self->spi->r_spsr] & 1);
    avr->data[self->spi->r_spsr] &= ~SPIF;
    self->spi_byte = byte;
    self->spi_setting = divider << 8 | control;
    avr_cycle_timer_register(avr, 8 * divider + 1, spi_done, self);
}

uint64_t emulator_cycles_per_byte(struct emulator *self) { return self->uart->cycles_per_byte * 10 / 11; }

static avr_cycle_count_t byte_arrives(avr_t *avr, avr_cycle_count_t when, void *param)
{
    struct emulator *self = param;
    uint8_t byte = self->queue[self->queue_start++];
    if (self->received_count == 2)
        self->receiver_overruns++;
    else if (avr->data[self->uart->r_ucsrb] & RXEN) {
        self->received[self->received_count++] = byte;
        avr_raise_interrupt(avr, &self->uart->rxc);
    }
    return --self->queued_bytes ? when + emulator_cycles_per_byte(self) : 0;
}

static uint8_t serial_read(avr_t *avr, avr_io_addr_t address, void *param)
{
    struct emulator *self = param;
    uint8_t byte = self->received[0];
    self->received[0] = self->received[1];
    if (self->received_count && --self->received_count)
        avr_raise_interrupt(avr, &self->uart->rxc);
    else
        avr->data[self->uart->r_ucsra] &= ~RXC;
    return byte;
}

/* The Arduino core switches the transmitter off before a sketch starts. Its buffer is then still empty. */
static void serial_switched(avr_t *avr, avr_io_addr_t address, uint8_t value, void *param)
{
    struct emulator *self = param;
    if (!(value & TXEN))
        avr->data[self->uart->r_ucsra] |= UDRE;
}

static void serial_sent(avr_irq_t *irq, uint32_t byte, void *param) { log_event(param, SERIAL_BYTE, byte); }

static void compare_acts(struct emulator *self)
{
    uint8_t mode = self->avr->data[TCCR1A] >> 6;
    if (mode)
        self->oc1a = mode == 1 ? !self->oc1a : mode == 3;
}

static void compare_matched(avr_irq_t *irq, uint32_t value, void *param) { compare_acts(param); }

static void compare_forced(avr_t *avr, avr_io_addr_t address, uint8_t value, void *param)
{
    if (value & FOC1A)
        compare_acts(param);
}

static void watch_pins(struct emulator *self)
{
    const uint8_t *data = self->avr->data;
    for (int pin = 0; pin < PINS; pin++) {
        uint8_t port = self->pin_port[pin], mask = self->pin_mask[pin];
        uint8_t level = data[port - 1] & mask ? !!(data[port] & mask) : FLOATING; /* DDRx is just below PORTx */
        if (level != self->level[pin]) {
            log_event(self, pin, self->level[pin] = level);
            self->compare_mismatches += pin == LATCH && data[TCCR1A] >> 6 == 1 && level != self->oc1a;
        }
    }
}

static avr_io_t *peripheral(avr_t *avr, const char *kind, char name)
{
    avr_io_t *io = avr->io_port;
    while (strcmp(io->kind, kind) || (name && ((avr_uart_t *)io)->name != name))
        io = io->next;
    return io;
}

/* A reset, the watchdog's included, has cancelled every timer. */
static void after_reset(avr_t *avr)
{
    struct emulator *self = avr->custom.data;
    self->queued_bytes = self->received_count = self->oc1a = 0;
}

static void no_sleep(avr_t *avr, avr_cycle_count_t cycles) {}
static void no_log(avr_t *avr, const int level, const char *format, va_list arguments) {}
static avr_cycle_count_t wake(avr_t *avr, avr_cycle_count_t when, void *param) { return when + 1; }

/* `ports` holds the address of each pin's PORT register, and `masks` its bit. */
struct emulator *emulator_open(const char *elf, const char *chip, const uint8_t *ports, const uint8_t *masks)
{
    elf_firmware_t firmware = {0};
    avr_global_logger_set(no_log);
    if (elf_read_firmware(elf, &firmware))
        return NULL;
    struct emulator *self = calloc(1, sizeof *self);
    avr_t *avr = self->avr = avr_make_mcu_by_name(chip);
    avr_init(avr);
    firmware.frequency = 16000000;
    avr_load_firmware(avr, &firmware);
    avr->sleep = no_sleep;
    avr->reset = after_reset;
    avr->custom.data = self;
    memcpy(self->pin_port, ports, PINS);
    memcpy(self->pin_mask, masks, PINS);
    memset(self->level, FLOATING, PINS);
    self->lowest_stack = avr->ramend;

    self->spi = (avr_spi_t *)peripheral(avr, "spi", 0);
    avr->io[AVR_DATA_TO_IO(self->spi->r_spdr)].w.c = spi_write;
    avr->io[AVR_DATA_TO_IO(self->spi->r_spdr)].w.param = self;
    self->uart = (avr_uart_t *)peripheral(avr, "uart", '0');
    avr->io[AVR_DATA_TO_IO(self->uart->r_udr)].r.c = serial_read;
    avr->io[AVR_DATA_TO_IO(self->uart->r_udr)].r.param = self;
    avr_register_io_write(avr, self->uart->r_ucsrb, serial_switched, self);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT), serial_sent, self);
    avr_irq_t *compare = avr_io_getirq(avr, AVR_IOCTL_TIMER_GETIRQ('1'), TIMER_IRQ_OUT_COMP);
    compare->flags &= ~IRQ_FLAG_FILTERED;
    avr_irq_register_notify(compare, compare_matched, self);
    avr_register_io_write(avr, TCCR1C, compare_forced, self);
    return self;
}

/* The bytes arrive back to back, after those that are still queued. */
void emulator_feed(struct emulator *self, const uint8_t *bytes, int count)
{
    if (count && !self->queued_bytes)
        avr_cycle_timer_register(self->avr, emulator_cycles_per_byte(self), byte_arrives, self);
    while (count-- && self->queued_bytes < QUEUE)
        self->queue[(uint16_t)(self->queue_start + self->queued_bytes++)] = *bytes++;
}

/* Runs until `cycle`, or until the log is full. Returns 0 if the firmware has crashed. */
int emulator_run(struct emulator *self, uint64_t cycle)
{
    avr_t *avr = self->avr;
    self->event_count = 0;
    self->uart->flags = 0; /* no sleeping on the wall clock, and no echo to the console */
    if (cycle > avr->cycle)
        avr_cycle_timer_register(avr, cycle - avr->cycle, wake, self);
    while (avr->cycle < cycle && self->event_count < QUEUE - 16) {
        int state = avr_run(avr);
        if (state == cpu_Done || state == cpu_Crashed)
            return 0;
        watch_pins(self);
        uint16_t stack = avr->data[R_SPL] | avr->data[R_SPH] << 8;
        if (stack < self->lowest_stack && self->lowest_stack - stack < 128) /* a larger jump: half of SP is written */
            self->lowest_stack = stack;
    }
    avr_cycle_timer_cancel(avr, wake, self);
    self->cycle = avr->cycle;
    return 1;
}

/* Erase the firmware, and start in this bootloader after each reset, as an Arduino does. */
void emulator_install_bootloader(struct emulator *self, const uint8_t *image, int size, int section_size)
{
    avr_t *avr = self->avr;
    memset(avr->flash, 0xFF, avr->flashend + 1);
    avr->pc = avr->reset_pc = avr->flashend + 1 - section_size;
    avr->codeend = avr->flashend;
    memcpy(avr->flash + avr->reset_pc, image, size);
}

void emulator_reset(struct emulator *self)
{
    avr_reset(self->avr);
    self->avr->data[MCUSR] = EXTRF;
}

/* Send the processor into an endless loop, in flash that the firmware does not use. */
void emulator_hang(struct emulator *self, int with_interrupts)
{
    static const uint8_t jump_to_itself[] = {0xFF, 0xCF};
    avr_t *avr = self->avr;
    avr->pc = 0x6000;
    avr->codeend = avr->flashend;
    memcpy(avr->flash + avr->pc, jump_to_itself, sizeof jump_to_itself);
    avr->state = cpu_Running;
    avr_sreg_set(avr, S_I, with_interrupts);
}

/* Switch off the interrupt that counts milliseconds. */
void emulator_stop_ticks(struct emulator *self) { self->avr->data[TIMSK0] = 0; }

void emulator_close(struct emulator *self)
{
    avr_terminate(self->avr);
    free(self->avr);
    free(self);
}
