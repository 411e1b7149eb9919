/* A device as libmodbus's manual has one written: modbus_receive and modbus_reply in a loop, with
 * every setting at its default.
 *
 *     libmodbus_device TABLES plain|refusing UNIT [TERMINAL]
 *
 * Without a terminal it serves Modbus TCP on the listening socket that is its standard input.
 * TABLES is a file that the test maps too. Standard output gets "ready", and then the unit and PDU
 * of each request as libmodbus understood it.
 */
#include <errno.h>
#include <fcntl.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define ADDRESSES 65536

struct tables {
    uint8_t coils[ADDRESSES], discrete_inputs[ADDRESSES];
    uint16_t holding_registers[ADDRESSES], input_registers[ADDRESSES];
};

static modbus_mapping_t mapping;
static int refusing;

static void fail(const char *what)
{
    fprintf(stderr, "%s: %s\n", what, modbus_strerror(errno));
    exit(1);
}

static void map_tables(const char *path)
{
    struct tables *tables =
        mmap(NULL, sizeof *tables, PROT_READ | PROT_WRITE, MAP_SHARED, open(path, O_RDWR), 0);
    if (tables == MAP_FAILED)
        fail(path);
    mapping.nb_bits = mapping.nb_input_bits = ADDRESSES;
    mapping.nb_registers = mapping.nb_input_registers = ADDRESSES;
    mapping.tab_bits = tables->coils;
    mapping.tab_input_bits = tables->discrete_inputs;
    mapping.tab_registers = tables->holding_registers;
    mapping.tab_input_registers = tables->input_registers;
}

static int is_implemented(int function)
{
    static const uint8_t functions[] = {1, 2, 3, 4, 5, 6, 15, 16, 17, 22, 23};
    return memchr(functions, function, sizeof functions) != NULL;
}

/* Returns what modbus_receive did. */
static int serve_one(modbus_t *context, int checksum_size)
{
    uint8_t request[MODBUS_MAX_ADU_LENGTH] = {0};
    int size = modbus_receive(context, request), header = modbus_get_header_length(context);
    if (size <= 0)
        return size;
    for (int at = header - 1; at < size - checksum_size; at++)
        printf("%02x", request[at]);
    putchar('\n');
    /* modbus_reply sleeps and drops its input before it refuses a function. This does neither. */
    if (refusing && !is_implemented(request[header]))
        modbus_reply_exception(context, request, MODBUS_EXCEPTION_ILLEGAL_FUNCTION);
    else
        modbus_reply(context, request, size, &mapping);
    return size;
}

static void serve_bus(const char *terminal, int unit)
{
    modbus_t *context = modbus_new_rtu(terminal, 19200, 'N', 8, 1);
    if (!context || modbus_set_slave(context, unit) || modbus_connect(context))
        fail(terminal);
    puts("ready");
    /* Noise is no reason to leave a bus. Only a terminal that has gone is. */
    while (serve_one(context, 2) >= 0 || errno == ETIMEDOUT || errno >= MODBUS_ENOBASE)
        ;
    fail(terminal);
}

static void serve_tcp(int listener)
{
    modbus_t *context = modbus_new_tcp("127.0.0.1", 0);
    puts("ready");
    while (modbus_tcp_accept(context, &listener) >= 0) {
        while (serve_one(context, 0) >= 0)
            ;
        modbus_close(context);
    }
    fail("accept");
}

int main(int count, char **words)
{
    if (count != 4 && count != 5) {
        fprintf(stderr, "usage: %s TABLES plain|refusing UNIT [TERMINAL]\n", words[0]);
        return 2;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);
    map_tables(words[1]);
    refusing = strcmp(words[2], "refusing") == 0;
    if (count == 5)
        serve_bus(words[4], atoi(words[3]));
    else
        serve_tcp(STDIN_FILENO);
}
