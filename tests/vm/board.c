// SPDX-License-Identifier: GPL-2.0
/*
 * Imitated chips for the kernel's real ad7606, ads131e08 and pps-gpio drivers.
 *
 * The board has an SPI host with both converters, a GPIO chip, a GNSS receiver
 * on /dev/ttyAMA0 with its pulse on a GPIO line, and a PTP clock that nobody
 * steers. All of them follow true time, which is CLOCK_MONOTONIC_RAW plus
 * epoch_ns. So a daemon that steps or slews the system clock cannot move the
 * truth. truth.py describes the same signal for the judge.
 */
#include <linux/clk-provider.h>
#include <linux/clkdev.h>
#include <linux/delay.h>
#include <linux/fixp-arith.h>
#include <linux/gpio/driver.h>
#include <linux/gpio/machine.h>
#include <linux/hrtimer.h>
#include <linux/interrupt.h>
#include <linux/irq.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <linux/property.h>
#include <linux/ptp_clock_kernel.h>
#include <linux/spi/spi.h>
#include <linux/tty.h>
#include <linux/tty_flip.h>
#include <linux/unaligned.h>

static long epoch_ns;
module_param(epoch_ns, long, 0444);
MODULE_PARM_DESC(epoch_ns, "True time less CLOCK_MONOTONIC_RAW");

static int spi_khz = 10000;
module_param(spi_khz, int, 0644);
MODULE_PARM_DESC(spi_khz, "The SPI clock, which sets how long a read takes");

static int convst_hz = 12800;
module_param(convst_hz, int, 0644);
MODULE_PARM_DESC(convst_hz, "The rate of the timer on the AD7606's CONVST pin");

/* True time and the signals */

#define TURN		1000000000000LL		/* the unit of angle is 1e-12 of a turn */
#define MAINS_MILLIHZ	50130
#define MAINS_REPEAT_NS	(100 * NSEC_PER_SEC)	/* holds a whole number of cycles */
#define PULSE_NS	(100 * NSEC_PER_MSEC)
#define EDGE_NS		(500 * NSEC_PER_USEC)

static s64 true_now(void)
{
	return ktime_get_raw_ns() + epoch_ns;
}

/* Return the time on CLOCK_MONOTONIC at which a true time will come. */
static ktime_t monotonic_at(s64 true_ns)
{
	return ktime_get_ns() + (true_ns - true_now());
}

/* Return amplitude * cos(angle), from the kernel's table of whole degrees. */
static s64 cosine(s64 amplitude, s64 angle)
{
	s64 microdegrees = angle % TURN * 360 / (TURN / 1000000);
	s64 below = fixp_cos32(microdegrees / 1000000);
	s64 above = fixp_cos32(microdegrees / 1000000 + 1);
	s64 value = below + (above - below) * (microdegrees % 1000000) / 1000000;

	return amplitude * value / S32_MAX;
}

/* Return the pulse's voltage. Its filtered edge is at half height on the second. */
static s64 pulse_uv(s64 height_uv, s64 true_ns)
{
	s64 since_foot = (true_ns + EDGE_NS / 2) % NSEC_PER_SEC;
	s64 from_foot = min_t(s64, since_foot, PULSE_NS + EDGE_NS - since_foot);
	s64 risen = clamp_t(s64, from_foot, 0, EDGE_NS);

	return height_uv / 2 - cosine(height_uv / 2, risen * (TURN / 2 / EDGE_NS));
}

/* How a converter is wired. Inputs 0 to 2 always carry phases A to C. */
struct wiring {
	s64 mains_peak_uv;
	s64 pulse_height_uv;
	int pulse_input;
};

static s64 input_uv(const struct wiring *wiring, int input, s64 true_ns)
{
	s64 angle = true_ns % MAINS_REPEAT_NS * MAINS_MILLIHZ;

	if (input < 3)
		return cosine(wiring->mains_peak_uv, angle + TURN - input * TURN / 3);
	if (input == wiring->pulse_input)
		return pulse_uv(wiring->pulse_height_uv, true_ns);
	return 0;
}

/* Return a converter's code for a voltage, clipped to its range. */
static s32 code_of(s64 uv, s64 range_uv, int bits)
{
	s64 full_scale = 1LL << (bits - 1);

	return clamp(DIV_ROUND_CLOSEST(uv * full_scale, range_uv), -full_scale, full_scale - 1);
}

static int new_irq(void)
{
	int irq = irq_alloc_desc(NUMA_NO_NODE);

	if (irq < 0)
		return irq;
	irq_set_chip_and_handler(irq, &dummy_irq_chip, handle_simple_irq);
	irq_clear_status_flags(irq, IRQ_NOREQUEST | IRQ_NOPROBE);
	return irq;
}

/* The sample clock of either converter */

#define CRYSTAL_SLOW_PPM	20
#define CONVERSION_NS		4000

struct sampler {
	struct hrtimer timer;
	int irq;
	s64 period_ps;
	s64 first_ns;	/* the true time of sample 0 */
	s64 next;	/* the number of the sample that the timer waits for */
	s64 held_ns;	/* the true time of the sample in the output register */
	s64 stop_ns;
};

static s64 next_sample_ns(const struct sampler *sampler)
{
	return sampler->first_ns + sampler->next * sampler->period_ps / 1000;
}

/* A sample that the driver has not read by the next one is lost, as in the chip. */
static enum hrtimer_restart end_conversion(struct hrtimer *timer)
{
	struct sampler *sampler = container_of(timer, struct sampler, timer);

	do {
		sampler->held_ns = next_sample_ns(sampler);
		sampler->next++;
	} while (next_sample_ns(sampler) + CONVERSION_NS <= true_now());

	if (sampler->held_ns > sampler->stop_ns)
		return HRTIMER_NORESTART;
	generic_handle_irq(sampler->irq);
	hrtimer_set_expires(timer, monotonic_at(next_sample_ns(sampler) + CONVERSION_NS));
	return HRTIMER_RESTART;
}

static void start_sampler(struct sampler *sampler, int rate_hz)
{
	hrtimer_cancel(&sampler->timer);
	sampler->period_ps = 1000000LL * (1000000 + CRYSTAL_SLOW_PPM) / rate_hz;
	sampler->first_ns = true_now() + NSEC_PER_MSEC;
	sampler->next = 0;
	hrtimer_start(&sampler->timer, monotonic_at(sampler->first_ns + CONVERSION_NS),
		      HRTIMER_MODE_ABS_HARD);
}

static int init_sampler(struct sampler *sampler)
{
	hrtimer_init(&sampler->timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS_HARD);
	sampler->timer.function = end_conversion;
	sampler->stop_ns = S64_MAX;
	sampler->irq = new_irq();
	return min(sampler->irq, 0);
}

/* The AD7606, with 5 V RMS on its inputs */

static const struct wiring ad7606_wiring = {
	.mains_peak_uv = 7071068,
	.pulse_height_uv = 3300000,
	.pulse_input = 7,
};
static struct sampler ad7606;
static bool ad7606_range_pin;

/* CONVST comes from a timer. To spare the emulator, it runs only while the driver asks for samples. */
static void ad7606_keep_converting(void)
{
	ad7606.stop_ns = true_now() + 100 * NSEC_PER_MSEC;
	if (!hrtimer_active(&ad7606.timer))
		start_sampler(&ad7606, convst_hz);
}

static void ad7606_transfer(struct spi_transfer *transfer)
{
	s64 range_uv = ad7606_range_pin ? 10000000 : 5000000;
	s64 held_ns = ad7606.held_ns;
	u8 *reply = transfer->rx_buf;

	for (int input = 0; reply && input < transfer->len / 2; input++) {
		s64 uv = input_uv(&ad7606_wiring, input, held_ns);

		put_unaligned_be16(code_of(uv, range_uv, 16), reply + 2 * input);
	}
}

/* The ADS131E08, with 1 V RMS on its inputs. Only its 24-bit rates and a gain of 1 are imitated. */

#define ADS_START		0x08
#define ADS_STOP		0x0a
#define ADS_READ_DATA		0x12
#define ADS_READ_REGISTER	0x20
#define ADS_WRITE_REGISTER	0x40
#define ADS_REGISTER_MASK	0x1f
#define ADS_CONFIG1		1
#define ADS_RATE_MASK		0x07
#define ADS_STATUS_BYTES	3
#define ADS_RANGE_UV		2400000

static const struct wiring ads131e08_wiring = {
	.mains_peak_uv = 1414214,
	.pulse_height_uv = 1650000,
	.pulse_input = 3,
};
static struct sampler ads131e08;
static u8 ads131e08_registers[ADS_REGISTER_MASK + 1];
static u8 ads131e08_command;

static void ads131e08_obey(const u8 *request, int length)
{
	u8 command = request[0];

	ads131e08_command = command;
	if (command == ADS_START)
		start_sampler(&ads131e08, 64000 >> (ads131e08_registers[ADS_CONFIG1] & ADS_RATE_MASK));
	else if (command == ADS_STOP)
		hrtimer_cancel(&ads131e08.timer);
	else if ((command & ~ADS_REGISTER_MASK) == ADS_WRITE_REGISTER && length == 3)
		ads131e08_registers[command & ADS_REGISTER_MASK] = request[2];
}

static void ads131e08_answer(u8 *reply, int length)
{
	s64 held_ns = ads131e08.held_ns;

	memset(reply, 0, length);
	if ((ads131e08_command & ~ADS_REGISTER_MASK) == ADS_READ_REGISTER)
		reply[0] = ads131e08_registers[ads131e08_command & ADS_REGISTER_MASK];
	if (ads131e08_command != ADS_READ_DATA)
		return;
	for (int input = 0; input < (length - ADS_STATUS_BYTES) / 3; input++) {
		s64 uv = input_uv(&ads131e08_wiring, input, held_ns);

		put_unaligned_be24(code_of(uv, ADS_RANGE_UV, 24), reply + ADS_STATUS_BYTES + 3 * input);
	}
}

/* What a device tree would say: the chip's node, and a child for each channel in use. */
static const struct software_node ads131e08_node = { .name = "ads131e08" };

static int describe_ads131e08(void)
{
	if (software_node_register(&ads131e08_node))
		return -ENOMEM;
	for (u32 input = 0; input <= ads131e08_wiring.pulse_input; input++) {
		const struct property_entry properties[] = { PROPERTY_ENTRY_U32("reg", input), {} };

		if (IS_ERR(fwnode_create_software_node(properties, software_node_fwnode(&ads131e08_node))))
			return -ENOMEM;
	}
	return 0;
}

/* The SPI host */

enum { SELECT_AD7606, SELECT_ADS131E08, SELECTS };

static int transfer_one(struct spi_controller *host, struct spi_device *chip,
			struct spi_transfer *transfer)
{
	int duration_us = transfer->len * 8 * 1000 / spi_khz;

	if (spi_get_chipselect(chip, 0) == SELECT_AD7606)
		ad7606_transfer(transfer);
	else if (transfer->tx_buf)
		ads131e08_obey(transfer->tx_buf, transfer->len);
	else
		ads131e08_answer(transfer->rx_buf, transfer->len);

	if (duration_us > 0)
		usleep_range(duration_us, duration_us);
	return 0;
}

static int add_converters(struct device *board)
{
	struct spi_board_info chips[] = {
		{ .modalias = "ad7606-8", .chip_select = SELECT_AD7606 },
		{ .modalias = "ads131e08", .chip_select = SELECT_ADS131E08, .swnode = &ads131e08_node },
	};
	struct spi_controller *host = spi_alloc_host(board, 0);
	struct clk_hw *crystal = clk_hw_register_fixed_rate(NULL, "adc-clk", NULL, 0, 2048000);

	if (!host || IS_ERR(crystal) || init_sampler(&ad7606) || init_sampler(&ads131e08))
		return -ENOMEM;
	chips[SELECT_AD7606].irq = ad7606.irq;
	chips[SELECT_ADS131E08].irq = ads131e08.irq;

	host->bus_num = 0;
	host->num_chipselect = SELECTS;
	host->transfer_one = transfer_one;
	if (clk_hw_register_clkdev(crystal, "adc-clk", "spi-ads131e08") ||
	    describe_ads131e08() || spi_register_controller(host))
		return -ENODEV;

	for (int select = 0; select < SELECTS; select++) {
		if (!spi_new_device(host, &chips[select]))
			return -ENODEV;
	}
	return 0;
}

/* The GNSS receiver: a pulse on each second, and then the sentences that name it */

#define SENTENCE_DELAY_NS	(100 * NSEC_PER_MSEC)
#define POSITION		"4807.0380,N,01131.0000,E"

static struct hrtimer pulse_timer;
static struct hrtimer sentence_timer;
static int pulse_irq;
static struct tty_port receiver_port;

static s64 nearest_second(void)
{
	return DIV_ROUND_CLOSEST(true_now(), NSEC_PER_SEC);
}

static enum hrtimer_restart send_pulse(struct hrtimer *timer)
{
	s64 second_ns = nearest_second() * NSEC_PER_SEC;
	s64 early_ns = second_ns - true_now();

	/* CLOCK_MONOTONIC may be slewed, so approach the second in steps. */
	if (early_ns > 2 * NSEC_PER_USEC) {
		hrtimer_set_expires(timer, monotonic_at(second_ns - early_ns / 8));
		return HRTIMER_RESTART;
	}
	generic_handle_irq(pulse_irq);
	hrtimer_start(&sentence_timer, SENTENCE_DELAY_NS, HRTIMER_MODE_REL_HARD);
	hrtimer_set_expires(timer, monotonic_at(second_ns + 7 * NSEC_PER_SEC / 8));
	return HRTIMER_RESTART;
}

static void send_sentence(const char *body)
{
	char line[100];
	u8 checksum = 0;
	int length;

	for (const char *letter = body; *letter; letter++)
		checksum ^= *letter;
	length = scnprintf(line, sizeof(line), "$%s*%02X\r\n", body, checksum);
	tty_insert_flip_string(&receiver_port, line, length);
}

static enum hrtimer_restart send_sentences(struct hrtimer *timer)
{
	char time[16];
	char body[90];
	struct tm utc;

	if (!tty_port_initialized(&receiver_port))
		return HRTIMER_NORESTART;
	time64_to_tm(nearest_second(), 0, &utc);
	scnprintf(time, sizeof(time), "%02d%02d%02d.00", utc.tm_hour, utc.tm_min, utc.tm_sec);
	scnprintf(body, sizeof(body), "GPRMC,%s,A," POSITION ",0.0,0.0,%02d%02d%02ld,,,A", time,
		  utc.tm_mday, utc.tm_mon + 1, utc.tm_year % 100);
	send_sentence(body);
	scnprintf(body, sizeof(body), "GPGGA,%s," POSITION ",1,08,0.9,545.4,M,46.9,M,,", time);
	send_sentence(body);
	tty_flip_buffer_push(&receiver_port);
	return HRTIMER_NORESTART;
}

static int receiver_open(struct tty_struct *tty, struct file *file)
{
	return tty_port_open(&receiver_port, tty, file);
}

static void receiver_close(struct tty_struct *tty, struct file *file)
{
	tty_port_close(&receiver_port, tty, file);
}

/* The receiver ignores what it is sent. */
static ssize_t receiver_write(struct tty_struct *tty, const u8 *bytes, size_t count)
{
	return count;
}

static unsigned int receiver_write_room(struct tty_struct *tty)
{
	return PAGE_SIZE;
}

static const struct tty_port_operations receiver_port_operations;
static const struct tty_operations receiver_operations = {
	.open = receiver_open,
	.close = receiver_close,
	.write = receiver_write,
	.write_room = receiver_write_room,
};

/* The lookup below also answers the driver's request for an echo line, which then needs this. */
static const struct property_entry pps_properties[] = {
	PROPERTY_ENTRY_U32("echo-active-ms", 100),
	{}
};

static int add_receiver(void)
{
	const struct platform_device_info pps = {
		.name = "pps-gpio",
		.id = PLATFORM_DEVID_NONE,
		.properties = pps_properties,
	};
	struct tty_driver *uart = tty_alloc_driver(1, TTY_DRIVER_REAL_RAW);

	pulse_irq = new_irq();
	if (IS_ERR(uart) || pulse_irq < 0)
		return -ENOMEM;
	uart->driver_name = "board";
	uart->name = "ttyAMA";
	uart->type = TTY_DRIVER_TYPE_SERIAL;
	uart->init_termios = tty_std_termios;
	uart->init_termios.c_cflag = B9600 | CS8 | CREAD | CLOCAL;
	tty_set_operations(uart, &receiver_operations);
	tty_port_init(&receiver_port);
	receiver_port.ops = &receiver_port_operations;
	tty_port_link_device(&receiver_port, uart, 0);
	if (tty_register_driver(uart) || IS_ERR(platform_device_register_full(&pps)))
		return -ENODEV;

	hrtimer_init(&sentence_timer, CLOCK_MONOTONIC, HRTIMER_MODE_REL_HARD);
	sentence_timer.function = send_sentences;
	hrtimer_init(&pulse_timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS_HARD);
	pulse_timer.function = send_pulse;
	hrtimer_start(&pulse_timer, monotonic_at((nearest_second() + 1) * NSEC_PER_SEC),
		      HRTIMER_MODE_ABS_HARD);
	return 0;
}

/* The GPIO chip */

enum { LINE_CONVST, LINE_RANGE, LINE_PULSE, LINE_ECHO, LINES };

static void set_line(struct gpio_chip *chip, unsigned int line, int level)
{
	if (line == LINE_RANGE)
		ad7606_range_pin = level;
	else if (line == LINE_CONVST && level)
		ad7606_keep_converting();
}

static int get_line(struct gpio_chip *chip, unsigned int line)
{
	return line == LINE_PULSE && (true_now() + EDGE_NS) % NSEC_PER_SEC < PULSE_NS;
}

static int make_output(struct gpio_chip *chip, unsigned int line, int level)
{
	set_line(chip, line, level);
	return 0;
}

static int make_input(struct gpio_chip *chip, unsigned int line)
{
	return 0;
}

static int irq_of_line(struct gpio_chip *chip, unsigned int line)
{
	return line == LINE_PULSE ? pulse_irq : -ENXIO;
}

static struct gpio_chip gpio = {
	.label = "board",
	.base = -1,
	.ngpio = LINES,
	.set = set_line,
	.get = get_line,
	.direction_output = make_output,
	.direction_input = make_input,
	.to_irq = irq_of_line,
};

static struct gpiod_lookup_table ad7606_lines = {
	.dev_id = "spi0.0",
	.table = {
		GPIO_LOOKUP("board", LINE_CONVST, "adi,conversion-start", GPIO_ACTIVE_HIGH),
		GPIO_LOOKUP("board", LINE_RANGE, "adi,range", GPIO_ACTIVE_HIGH),
		{}
	},
};

static struct gpiod_lookup_table pps_lines = {
	.dev_id = "pps-gpio",
	.table = {
		GPIO_LOOKUP("board", LINE_ECHO, "echo", GPIO_ACTIVE_HIGH),
		GPIO_LOOKUP("board", LINE_PULSE, NULL, GPIO_ACTIVE_HIGH),
		{}
	},
};

/* The clock of some other network card. It keeps TAI, but 3 ms ahead, and cannot be steered. */

#define STRAY_AHEAD_NS	(37 * NSEC_PER_SEC + 3 * NSEC_PER_MSEC)

static int read_stray(struct ptp_clock_info *clock, struct timespec64 *time)
{
	*time = ns_to_timespec64(true_now() + STRAY_AHEAD_NS);
	return 0;
}

static int set_stray(struct ptp_clock_info *clock, const struct timespec64 *time)
{
	return -EOPNOTSUPP;
}

static int step_stray(struct ptp_clock_info *clock, s64 step_ns)
{
	return -EOPNOTSUPP;
}

static int tune_stray(struct ptp_clock_info *clock, long scaled_ppm)
{
	return -EOPNOTSUPP;
}

static struct ptp_clock_info stray_clock = {
	.owner = THIS_MODULE,
	.name = "stray",
	.gettime64 = read_stray,
	.settime64 = set_stray,
	.adjtime = step_stray,
	.adjfine = tune_stray,
};

/* The module cannot be removed. If it fails to load, the guest ends, so nothing is undone. */
static int __init add_board(void)
{
	struct platform_device *board = platform_device_register_simple("board", PLATFORM_DEVID_NONE, NULL, 0);

	if (IS_ERR(board))
		return PTR_ERR(board);
	epoch_ns = ktime_get_real_ns() - ktime_get_raw_ns();
	gpiod_add_lookup_table(&ad7606_lines);
	gpiod_add_lookup_table(&pps_lines);
	if (gpiochip_add_data(&gpio, NULL) || add_converters(&board->dev) || add_receiver())
		return -ENODEV;
	return PTR_ERR_OR_ZERO(ptp_clock_register(&stray_clock, &board->dev));
}
module_init(add_board);

MODULE_DESCRIPTION("Imitated converters and clocks for testing synchrod");
MODULE_LICENSE("GPL");
