/* The entry point outside the Arduino IDE. */
#include "port_avr.h"

int main(void) { bridge_avr_run(); }
