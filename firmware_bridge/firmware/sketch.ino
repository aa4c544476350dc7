// The irsctl bridge, for an Arduino Uno, Nano or Mega. Choose your board and press Upload.
// The firmware is in src/. It has the serial port to itself, so Serial cannot be used here.
#include "src/port_avr.h"

void setup() { bridge_avr_run(); }

void loop() {}
