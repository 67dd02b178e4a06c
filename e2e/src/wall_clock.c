// Preloaded into a process, this shifts its date and leaves its other clocks alone. See wall_clock.rs.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

// The file that the test shares with this process.
static volatile struct {
  int64_t ahead_seconds;
  int64_t was_read;
} *shared;

static int (*real_clock)(clockid_t, struct timespec *);

__attribute__((constructor)) static void attach(void) {
  int file = open(getenv("WALL_CLOCK_FILE"), O_RDWR);
  shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  if (shared == MAP_FAILED) abort();
  close(file);
  real_clock = dlsym(RTLD_NEXT, "clock_gettime");
}

int clock_gettime(clockid_t clock, struct timespec *time) {
  // An allocator may ask before any constructor has run.
  if (!real_clock) return syscall(SYS_clock_gettime, clock, time);

  int result = real_clock(clock, time);
  if (result == 0 && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) {
    time->tv_sec += shared->ahead_seconds;
    shared->was_read = 1;
  }
  return result;
}
