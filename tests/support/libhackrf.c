/* Stands in for libhackrf under the real SoapyHackRF module: whole transfers, in real time, and no USB.
 * The receiver hears a tone of `rx_amplitude` at a quarter of the rate. `tx_amplitude` is what is on the air. */
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { TRANSFER_BYTES = 262144, TRANSFERS = 4 };

typedef struct {
    void *device;
    int8_t *buffer;
    int buffer_length, valid_length;
    void *rx_context, *tx_context;
} Transfer;
typedef int (*Callback)(Transfer *);

volatile int rx_amplitude, tx_amplitude;
static volatile int streaming;
static int transmitting;
static double rate_hz;
static int8_t buffers[TRANSFERS][TRANSFER_BYTES];
static Callback callback;
static void *context;
static pthread_t thread;

static double now_s(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

static void hand_over(int8_t *buffer) {
    Transfer transfer = {NULL, buffer, TRANSFER_BYTES, TRANSFER_BYTES, context, context};
    callback(&transfer);
}

static void *stream(void *unused) {
    static const int cosine[4] = {1, 0, -1, 0};
    double began_s = now_s();
    for (long sample = 0; streaming; usleep(1000)) {
        for (long due = (now_s() - began_s) * rate_hz; streaming && sample < due; sample++) {
            int8_t *buffer = buffers[2 * sample / TRANSFER_BYTES % TRANSFERS];
            int8_t *iq = buffer + 2 * sample % TRANSFER_BYTES;
            if (transmitting) {
                tx_amplitude = abs(iq[0]) + abs(iq[1]);
            } else {
                iq[0] = rx_amplitude * cosine[sample % 4];
                iq[1] = rx_amplitude * cosine[(sample + 3) % 4];
            }
            if (iq + 2 == buffer + TRANSFER_BYTES) hand_over(buffer);
        }
    }
    return unused;
}

static int start(Callback new_callback, void *new_context, int transmit) {
    callback = new_callback, context = new_context, transmitting = transmit, streaming = 1;
    for (int at = 0; transmit && at < TRANSFERS; at++) hand_over(buffers[at]); /* filled before anything is written */
    return pthread_create(&thread, NULL, stream, NULL);
}

static int stop(void) {
    if (streaming) streaming = 0, pthread_join(thread, NULL);
    return tx_amplitude = 0;
}

static char *serials[] = {"0000000000000000000000000000abcd"};
static int zero[1];
static struct {
    char **serials;
    int *board_ids, *indices, count;
    void **usb_devices;
    int usb_count;
} list = {serials, zero, zero, 1, NULL, 1};

int hackrf_start_rx(void *device, Callback function, void *user) { return start(function, user, 0); }
int hackrf_start_tx(void *device, Callback function, void *user) { return start(function, user, 1); }
int hackrf_stop_rx(void *device) { return stop(); }
int hackrf_stop_tx(void *device) { return stop(); }
int hackrf_is_streaming(void *device) { return streaming; }
int hackrf_set_sample_rate(void *device, double hz) { return rate_hz = hz, 0; }
void *hackrf_device_list(void) { return &list; }
int hackrf_device_list_open(void *devices, int index, void **device) { return *device = &list, 0; }
int hackrf_open_by_serial(const char *serial, void **device) { return *device = &list, 0; }
int hackrf_board_id_read(void *device, uint8_t *id) { return *id = 2, 0; }
int hackrf_version_string_read(void *device, char *text, uint8_t size) { return strcpy(text, "stand-in"), 0; }
int hackrf_si5351c_read(void *device, uint16_t address, uint16_t *value) { return *value = 0x51, 0; }
const char *hackrf_board_id_name(int id) { return "HackRF One"; }
const char *hackrf_error_name(int code) { return "error"; }
uint32_t hackrf_compute_baseband_filter_bw(uint32_t hz) { return hz; }
uint32_t hackrf_compute_baseband_filter_bw_round_down_lt(uint32_t hz) { return hz; }

int hackrf_board_partid_serialno_read(void *device, uint32_t words[6]) {
    memset(words, 0, 6 * sizeof *words);
    words[5] = 0xabcd;
    return 0;
}

#define SUCCEEDS(name) int hackrf_##name() { return 0; }
SUCCEEDS(init) SUCCEEDS(exit) SUCCEEDS(close) SUCCEEDS(device_list_free) SUCCEEDS(set_freq)
SUCCEEDS(set_amp_enable) SUCCEEDS(set_antenna_enable) SUCCEEDS(set_baseband_filter_bandwidth)
SUCCEEDS(set_lna_gain) SUCCEEDS(set_vga_gain) SUCCEEDS(set_txvga_gain)
