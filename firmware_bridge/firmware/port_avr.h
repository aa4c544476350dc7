/* The bridge on an ATmega328P or ATmega2560 at 16 MHz. It takes over USART0, SPI, Timer0, Timer1 and the watchdog. */
#ifndef PORT_AVR_H
#define PORT_AVR_H

#ifdef __cplusplus
extern "C"
#endif
void bridge_avr_run(void) __attribute__((noreturn));

#endif
