/* A pool of helper threads for short jobs.

   A job is a number of tasks. The caller and the helpers claim them one at a time, so a helper that gets no
   core holds nobody up. A task's result must not depend on the thread that runs it.

   OpenMP would be shorter, but GCC's runtime hangs after a fork, and waits for every thread of a team. */

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>
#include <time.h>

#define MOST_THREADS 64
/* An idle helper offers its core to others for this long, and then sleeps. Waking it takes about 0.1 ms. */
#define ALERT_SECONDS 2e-3

/* `thread` is below the job's number of threads, and chooses the task's scratch memory. */
typedef void (*Task)(void *job, ptrdiff_t task, int thread);

static struct {
    /* Held by the one caller whose job the helpers work on. */
    pthread_mutex_t in_use;
    pthread_mutex_t sleep;
    pthread_cond_t wake;
    pthread_t helpers[MOST_THREADS];
    int size;
    Task task;
    void *job;
    ptrdiff_t tasks;
    /* The threads allowed in the high half, and the tasks unclaimed in the low one. */
    _Atomic uint64_t offer;
    _Atomic ptrdiff_t unfinished;
    _Atomic int closing;
} pool = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER};

static int is_open_to(uint64_t offer, int thread) {
    return (uint32_t)offer && (uint64_t)thread < offer >> 32;
}

/* A job cannot end while one of its tasks is claimed, so its fields are read only after the claim. */
static void claim_tasks(int thread) {
    uint64_t offer = pool.offer;
    while (is_open_to(offer, thread)) {
        if (atomic_compare_exchange_weak(&pool.offer, &offer, offer - 1)) {
            pool.task(pool.job, pool.tasks - (uint32_t)offer, thread);
            pool.unfinished--;
            offer = pool.offer;
        }
    }
}

static double monotonic_seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static int is_called(int thread) { return pool.closing || is_open_to(pool.offer, thread); }

static void *help(void *number) {
    int thread = (int)(intptr_t)number;
    while (!pool.closing) {
        claim_tasks(thread);
        double bedtime = monotonic_seconds() + ALERT_SECONDS;
        while (!is_called(thread) && monotonic_seconds() < bedtime) sched_yield();
        if (is_called(thread)) continue;
        pthread_mutex_lock(&pool.sleep);
        if (!is_called(thread)) pthread_cond_wait(&pool.wake, &pool.sleep);
        pthread_mutex_unlock(&pool.sleep);
    }
    return NULL;
}

static void wake_helpers(void) {
    pthread_mutex_lock(&pool.sleep);
    pthread_cond_broadcast(&pool.wake);
    pthread_mutex_unlock(&pool.sleep);
}

/* Helpers block all signals, which leaves Ctrl-C to Python. If one cannot start, the others do its work. */
static void add_helpers(int wanted) {
    sigset_t all, previous;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous);
    for (intptr_t next = pool.size + 1; next <= wanted; pool.size = next++)
        if (pthread_create(&pool.helpers[next - 1], NULL, help, (void *)next)) break;
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
}

static void run_tasks(Task task, void *job, ptrdiff_t tasks, int threads) {
    if (threads > tasks) threads = (int)tasks;
    if (threads > MOST_THREADS) threads = MOST_THREADS;
    /* If the pool is in use, the program has threads of its own, and the cores are taken. */
    if (threads < 2 || tasks > UINT32_MAX || pthread_mutex_trylock(&pool.in_use)) {
        for (ptrdiff_t i = 0; i < tasks; i++) task(job, i, 0);
        return;
    }
    if (pool.size < threads - 1) add_helpers(threads - 1);
    pool.task = task;
    pool.job = job;
    pool.tasks = pool.unfinished = tasks;
    pool.offer = (uint64_t)threads << 32 | (uint64_t)tasks;
    wake_helpers();
    claim_tasks(0);
    while (pool.unfinished) sched_yield();
    pthread_mutex_unlock(&pool.in_use);
}

/* Tasks are claimed in order, so one may wait for what an earlier one publishes. */
static inline void publish(ptrdiff_t *progress, ptrdiff_t value) {
    __atomic_store_n(progress, value, __ATOMIC_RELEASE);
}

static inline void wait_for(ptrdiff_t *progress, ptrdiff_t value) {
    while (__atomic_load_n(progress, __ATOMIC_ACQUIRE) < value) sched_yield();
}

/* Counts up, and gives each number to one thread only. */
static inline ptrdiff_t claim(ptrdiff_t *counter) { return __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED); }

/* The helpers end before a fork, and each process starts new ones when it needs them. */
static void before_fork(void) {
    pthread_mutex_lock(&pool.in_use);
    pool.closing = 1;
    wake_helpers();
    while (pool.size) pthread_join(pool.helpers[--pool.size], NULL);
    pool.closing = 0;
}

static void after_fork(void) { pthread_mutex_unlock(&pool.in_use); }

static void prepare_for_forks(void) { pthread_atfork(before_fork, after_fork, after_fork); }
